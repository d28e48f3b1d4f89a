//! New validation code that does not compile.

use super::*;
use crate::support::{play, within};
use baton::{
    Changes, Verdict,
    messages::{Usability, ValidationMessage},
    primitives::parachain::ValidationCode,
    sample_parachain::{genesis_head, validation_code},
};

/// The faulty validator votes the wrong way on both.
#[test]
fn code_that_does_not_compile_never_becomes_a_paras_and_sound_code_does() {
    let contrary = Changes::new().intercept(|_| {
        |message| match message {
            ValidationMessage::Precheck { code, reply } => {
                reply.send(if code.0.len() < 100 {
                    Usability::Usable
                } else {
                    Usability::Unusable("no".into())
                });
                Verdict::Drop
            }
            other => Verdict::Pass(other),
        }
    });
    let simulation = steady(Scenario::new(4, 1), |genesis| genesis.epoch_length_slots = 6);
    play(&simulation.change(3, contrary), async |network| {
        network.mark_faulty(3);
        let codes = || summary(network).paras.iter().map(|para| para.code_hash).collect::<Vec<_>>();
        let (broken, id) = (ValidationCode(b"\0asm, and then no module".to_vec().into()), ParaId(2001));
        network.run_slots(2).await;
        let register = Call::RegisterPara { id, code: broken.clone(), head: genesis_head(id) };
        govern(network, [register, Call::UpgradeCode { id: PARA, code: broken.clone() }]).await;
        within!(network, 6, summary(network).rejected_code == [broken.hash()]);
        assert_eq!(network.metric(3, "baton_code_prechecks_total", &[("outcome", "usable")]), 1.0);
        network.run_slots(7).await;
        assert_eq!(codes(), [validation_code().hash()]);

        // The same program, with an empty custom section named "2".
        let sound = ValidationCode([&validation_code().0[..], &[0, 2, 1, b'2']].concat().into());
        govern(network, [Call::UpgradeCode { id: PARA, code: sound.clone() }]).await;
        within!(network, 12, codes() == [sound.hash()]);
        network.expect_progress(8).await;
    });
}
