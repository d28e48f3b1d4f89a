//! Times two ways of doing one job, and prints a row of Markdown.

#![expect(clippy::disallowed_methods, reason = "a benchmark reads the real clock")]

use std::{
    fmt::Debug,
    hint::black_box,
    time::{Duration, Instant},
};

const MIN_RUNS: usize = 7;
const MIN_TIME: Duration = Duration::from_secs(2);

pub(crate) fn print_head() {
    println!("| Work | Beside | Baton, ms | Peer, ms | Speed |\n|---|---|--:|--:|--:|");
}

fn timed<T>(work: &mut impl FnMut() -> T) -> (T, Duration) {
    let start = Instant::now();
    let result = black_box(work());
    (result, start.elapsed())
}

/// The two take turns, so that a busy machine slows both, and each one's fastest run counts.
pub(crate) fn row<T: PartialEq + Debug>(
    work: &str,
    peer_name: &str,
    mut baton: impl FnMut() -> T,
    mut peer: impl FnMut() -> T,
) {
    let (start, mut runs, mut best) = (Instant::now(), 0, [Duration::MAX; 2]);
    while runs < MIN_RUNS || start.elapsed() < MIN_TIME {
        let ((ours, our_time), (theirs, their_time)) = (timed(&mut baton), timed(&mut peer));
        assert_eq!(ours, theirs, "{work}");
        (runs, best) = (runs + 1, [best[0].min(our_time), best[1].min(their_time)]);
    }
    let [ours, theirs] = best.map(|time| time.as_secs_f64() * 1e3);
    println!("| {work} | {peer_name} | {ours:.2} | {theirs:.2} | {:.2}x |", theirs / ours);
}
