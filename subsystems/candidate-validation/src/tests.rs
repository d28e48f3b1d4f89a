use crate::{
    Buses, CandidateValidation,
    check::check,
    queue::{Job, MAX_WAITING_JOBS, Queue},
};
use baton_executor::{Failure, InProcess, LocalFault, Validator, Verdict};
use baton_messages::{Purpose, Reply, RuntimeApiMessage, Usability, ValidationMessage, Validity};
use baton_orchestrator::{Edges, Harness};
use baton_primitives::{Hash, ParaId, crypto::sr25519::Pair, parachain::*};
use parity_scale_codec::Encode;
use std::{sync::Arc, time::Duration};

fn result() -> ValidationResult {
    ValidationResult { head_data: HeadData(vec![7].into()), ..ValidationResult::default() }
}

/// Code that runs `body`, then returns [`result`].
fn code(body: &str) -> ValidationCode {
    let bytes: String = result().encode().iter().map(|byte| format!("\\{byte:02x}")).collect();
    let location = (result().encoded_size() as u64) << 32;
    let wat = format!(
        r#"(module (memory (export "memory") 1) (data (i32.const 0) "{bytes}")
             (global (export "__heap_base") i32 (i32.const 1024))
             (func (export "validate_block") (param i32 i32) (result i64) {body} (i64.const {location})))"#
    );
    ValidationCode(wat::parse_str(wat).unwrap().into())
}

fn candidate(code: &ValidationCode, pov_bytes: usize) -> (CandidateReceipt, AvailableData) {
    let validation_data = PersistedValidationData { max_pov_size: 100, ..Default::default() };
    let data = AvailableData { pov: Pov(vec![1; pov_bytes].into()), validation_data };
    let descriptor = CandidateDescriptor {
        persisted_validation_data_hash: data.validation_data.hash(),
        pov_hash: data.pov.hash(),
        para_head: result().head_data.hash(),
        validation_code_hash: code.hash(),
        ..Default::default()
    };
    (CommittedReceipt { descriptor, commitments: result().into() }.to_receipt(), data)
}

#[track_caller]
fn assert_invalid(validity: Validity, words: &str) {
    assert!(
        matches!(&validity, Validity::Invalid(reason) if reason.contains(words)),
        "{words}: {validity:?}"
    );
}

#[test]
fn each_difference_from_the_receipt_is_invalid_and_named() {
    let (validator, good) = (InProcess::default(), code(""));
    let changed = |change: fn(&mut CandidateReceipt)| {
        let (mut receipt, data) = candidate(&good, 100);
        receipt.descriptor = receipt.descriptor.into_v1(&Pair::from_seed(&[1; 32]));
        change(&mut receipt);
        check(&validator, &receipt, data, &good, Purpose::Approval)
    };
    assert_eq!(changed(|_| {}), Validity::Valid);
    assert_invalid(changed(|it| it.descriptor.pov_hash = Hash::default()), "the PoV does not");
    assert_invalid(
        changed(|it| it.descriptor.persisted_validation_data_hash = Hash::default()),
        "validation data",
    );
    assert_invalid(changed(|it| it.descriptor.para_head = Hash::default()), "another head");
    assert_invalid(changed(|it| it.commitments_hash = Hash::default()), "other commitments");
    assert_invalid(changed(|it| it.descriptor.para_id = ParaId(9)), "signature");

    let (receipt, data) = candidate(&good, 101);
    assert_invalid(check(&validator, &receipt, data, &good, Purpose::Approval), "101 bytes");
    let trapping = code("unreachable");
    let (receipt, data) = candidate(&trapping, 1);
    assert_invalid(check(&validator, &receipt, data, &trapping, Purpose::Approval), "trapped");
}

/// Whoever invents a candidate also invents its limits. Recovery from chunks finds such data invalid.
#[test]
fn data_beyond_what_chunks_may_hold_is_invalid_whatever_limit_it_names() {
    let good = code("");
    let verdict = |pov_bytes, head_bytes| {
        let (mut receipt, mut data) = candidate(&good, pov_bytes);
        data.validation_data.max_pov_size = u32::MAX;
        data.validation_data.parent_head = HeadData(vec![0; head_bytes].into());
        receipt.descriptor.persisted_validation_data_hash = data.validation_data.hash();
        check(&InProcess::default(), &receipt, data, &good, Purpose::Dispute)
    };
    assert_eq!(verdict(MAX_POV_BYTES, MAX_HEAD_BYTES), Validity::Valid);
    assert_invalid(verdict(MAX_POV_BYTES + 1, 0), "the PoV has");
    assert_invalid(verdict(0, MAX_HEAD_BYTES + 1), "the parent head has");
}

#[test]
fn the_queue_serves_the_urgent_sheds_the_rest_and_skips_the_abandoned() {
    let (mut queue, mut answers) = (Queue::default(), Vec::new());
    let mut push = |purpose, id: usize| {
        let ((receipt, data), (reply, answer)) =
            (candidate(&ValidationCode::default(), id), Reply::channel());
        answers.push(answer);
        let shed = queue.push(Job { receipt: Box::new(receipt), data, purpose, reply });
        shed.iter().map(|job| job.data.pov.0.len()).collect::<Vec<_>>()
    };
    (0..MAX_WAITING_JOBS).for_each(|id| assert!(push(Purpose::Backing, id).is_empty()));
    assert_eq!(push(Purpose::Approval, 500), [MAX_WAITING_JOBS - 1]);
    assert_eq!(push(Purpose::Dispute, 501), [MAX_WAITING_JOBS - 2]);
    drop(answers.remove(0));
    let next = |()| {
        let job = queue.start().unwrap();
        queue.finish(job.code(), &Validity::Valid);
        job.data.pov.0.len()
    };
    assert_eq!([(); 3].map(next), [501, 500, 1]);
}

#[test]
fn code_that_is_still_being_compiled_holds_up_no_other() {
    let (mut queue, mut answers) = (Queue::default(), Vec::new());
    let [tried, stuck @ ..] = ["", "nop", "nop nop", "nop nop nop"].map(code);
    let mut push = |queue: &mut Queue, code: &ValidationCode, purpose| {
        let ((receipt, data), (reply, answer)) = (candidate(code, 1), Reply::channel());
        answers.push(answer);
        queue.push(Job { receipt: Box::new(receipt), data, purpose, reply });
    };
    push(&mut queue, &tried, Purpose::Backing);
    let first = queue.start().unwrap();
    queue.finish(first.code(), &Validity::Valid);
    [0, 0, 1, 2].into_iter().for_each(|which| push(&mut queue, &stuck[which], Purpose::Dispute));
    (0..3).for_each(|_| push(&mut queue, &tried, Purpose::Backing));
    let started: Vec<_> = std::iter::from_fn(|| queue.start()).map(|job| job.code()).collect();
    assert_eq!(started, [&stuck[0], &stuck[1], &tried, &tried].map(ValidationCode::hash));
}

#[test]
fn only_a_backer_gets_the_shorter_time() {
    /// Runs out of a backer's time, and of no other.
    struct Sluggish(InProcess);
    impl Validator for Sluggish {
        fn validate(&self, code: &ValidationCode, params: ValidationParams) -> Verdict {
            self.0.validate(code, params)
        }
        fn prepare(&self, code: &ValidationCode) -> Result<(), Failure> {
            self.0.prepare(code)
        }
        fn validate_for_backing(&self, _: &ValidationCode, _: ValidationParams) -> Verdict {
            Verdict::CouldNotCheck(LocalFault::CpuTime)
        }
    }
    let (validator, code) = (Sluggish(InProcess::default()), code(""));
    let (receipt, data) = candidate(&code, 1);
    let purposes = [Purpose::Dispute, Purpose::Approval, Purpose::Backing];
    let found = purposes.map(|purpose| check(&validator, &receipt, data.clone(), &code, purpose));
    assert!(matches!(found, [Validity::Valid, Validity::Valid, Validity::CouldNotCheck(_)]), "{found:?}");
}

#[test]
fn missing_or_damaged_code_gives_no_verdict_and_good_code_is_fetched_once() {
    Harness::run(async {
        let harness = Harness::start::<ValidationMessage, _>(&Edges::in_memory(), |wiring| {
            CandidateValidation::new(
                Arc::new(InProcess::default()),
                Buses { runtime: wiring.sender() },
                wiring.edges(),
            )
        });
        let validate = async |served: Option<Option<ValidationCode>>| {
            let (receipt, data) = candidate(&code(""), 10);
            let validity =
                harness.sender().ask(Duration::from_secs(60), |reply| ValidationMessage::Validate {
                    receipt: Box::new(receipt),
                    data,
                    purpose: Purpose::Approval,
                    reply,
                });
            if let Some(served) = served {
                let pick = |message| match message {
                    RuntimeApiMessage::ValidationCode { reply, .. } => Some(reply),
                    _ => None,
                };
                harness.expect(pick).await.send(Ok(served));
            }
            validity.await.unwrap()
        };
        assert!(matches!(validate(Some(None)).await, Validity::CouldNotCheck(_)));
        assert!(matches!(validate(Some(Some(code("unreachable")))).await, Validity::CouldNotCheck(_)));
        assert_eq!(validate(Some(Some(code("")))).await, Validity::Valid);
        assert_eq!(validate(None).await, Validity::Valid);
        let count = |label| {
            harness
                .edges()
                .metrics
                .value("polkadot_parachain_validation_requests_total", &[("validity", label)])
        };
        assert_eq!((count("valid"), count("invalid")), (2.0, 0.0));
    });
}

#[test]
fn a_precheck_compiles_code_without_running_it() {
    Harness::run(async {
        let harness = Harness::start::<ValidationMessage, _>(&Edges::in_memory(), |wiring| {
            let buses = Buses { runtime: wiring.sender() };
            CandidateValidation::new(Arc::new(InProcess::default()), buses, wiring.edges())
        });
        let sender = harness.sender();
        let precheck =
            |code| sender.ask(Duration::from_secs(60), |reply| ValidationMessage::Precheck { code, reply });
        assert_eq!(precheck(code("unreachable")).await.unwrap(), Usability::Usable);
        assert!(matches!(precheck(ValidationCode("junk".into())).await, Ok(Usability::Unusable(_))));
    });
}
