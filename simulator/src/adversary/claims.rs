//! What the adversary's peers say of where they stand.

use super::{Spell, Spells, Stage};
use crate::{Move, edges::Utterance};
use baton_messages::wire::{ChainStatus, Notice, VoterStatus, protocol};
use baton_primitives::{BlockId, Hash, codec};
use parity_scale_codec::Encode;

/// The furthest that an honest node has claimed to be.
#[derive(Default)]
pub(super) struct Claims {
    chain: ChainStatus,
    voter: Option<VoterStatus>,
}

impl Claims {
    pub(super) fn hear(&mut self, notice: &Notice) {
        match notice {
            Notice::ChainStatus(status) if status.best.number >= self.chain.best.number => {
                self.chain = *status
            }
            Notice::VoterStatus(status) => self.voter = Some(*status),
            _ => {}
        }
    }

    /// Once a slot. Strangers say what the honest do, so that they are asked, unless a spell has them lie.
    pub(super) fn announce(&self, stage: &Stage, spells: &Spells) {
        for &to in &stage.honest {
            let spell = spells.aimed_at(Move::FalseClaims, to);
            let liars = if spell.is_some() { &stage.plan.validators[..] } else { &[] };
            for &from in stage.strangers.iter().chain(liars) {
                let voter = self.voter.filter(|_| spell.is_some()).map(Notice::VoterStatus);
                for mut notice in [Notice::ChainStatus(self.chain)].into_iter().chain(voter) {
                    spell.inspect(|spell| lie(spell, from, &mut notice));
                    stage.notify(from, &[to], &notice);
                }
            }
        }
    }

    pub(super) fn distort(&self, stage: &Stage, spells: &Spells, said: &mut Utterance) {
        if let Some(spell) = stage.honest_node(said.to).and_then(|to| spells.aimed_at(Move::FalseClaims, to))
            && [protocol::SYNC, protocol::NOTICES].contains(&said.protocol)
            && let Ok(mut notice) = codec::decode(&said.payload)
        {
            lie(spell, said.from, &mut notice);
            said.payload = notice.encode().into();
        }
    }
}

fn lie(spell: &Spell, liar: usize, notice: &mut Notice) {
    let ahead = [1, 1, 20, 100_000][spell.form(0, 4) as usize];
    match notice {
        Notice::ChainStatus(status) => {
            let invented = |number| BlockId { hash: Hash::of_encoded(&(liar as u64, number)), number };
            let real = *status;
            if spell.form(1, 4) > 0 {
                status.best = invented(real.best.number + ahead);
            }
            match spell.form(2, 6) {
                0 => status.finalized = BlockId::default(),
                1 => status.finalized = real.best,
                2 => status.finalized = invented(real.finalized.number),
                3 => (status.finalized, status.set.0) = (status.best, real.set.0 + spell.form(3, 2)),
                _ => {}
            }
        }
        Notice::VoterStatus(status) if spell.form(4, 3) > 0 => status.round.0 += u64::from(ahead) + 1,
        _ => {}
    }
}
