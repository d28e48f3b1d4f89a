//! The whole `baton` command line, with the block author replaced and the voter's messages intercepted.

use baton::{
    Changes, Program, Verdict,
    actix::{Actor, Context, Handler},
    messages::{AuthorMessage, ChainMessage, GrandpaMessage, Signal},
};

/// Stands in for the author: it prints blocks and makes none.
struct Spectator;

impl Actor for Spectator {
    type Context = Context<Self>;
}

impl Handler<AuthorMessage> for Spectator {
    type Result = ();

    fn handle(&mut self, _: AuthorMessage, _: &mut Context<Self>) {}
}

impl Handler<Signal> for Spectator {
    type Result = ();

    fn handle(&mut self, signal: Signal, _: &mut Context<Self>) {
        if let Signal::ActiveLeaves(update) = signal {
            eprintln!("imported {}", update.block.id);
        }
    }
}

fn main() -> std::process::ExitCode {
    let print_decisions = |message: ChainMessage| {
        if let ChainMessage::Finalize { justification, .. } = &message {
            eprintln!("round {} finalizes {}", justification.round, justification.target);
        }
        Verdict::Pass(message)
    };
    let changes = Changes::new()
        .replace::<AuthorMessage, _>(|_| Spectator)
        .intercept_from::<GrandpaMessage, ChainMessage, _>(move |_| print_decisions);
    Program::new().change(changes).main()
}
