//! The blocking part: hashes, execution, and the comparison with the receipt.

use baton_executor::{Validator, Verdict};
use baton_messages::{Purpose, Validity};
use baton_primitives::{
    CoreIndex, SessionIndex,
    parachain::{
        AvailableData, CandidateCommitments, CandidateReceipt, DescriptorVersion, MAX_HEAD_BYTES,
        MAX_POV_BYTES, ValidationCode, ValidationParams,
    },
};

/// `code` must have the descriptor's code hash.
pub(crate) fn check(
    validator: &dyn Validator,
    receipt: &CandidateReceipt,
    data: AvailableData,
    code: &ValidationCode,
    purpose: Purpose,
) -> Validity {
    let invalid = |reason: &str| Validity::Invalid(reason.into());
    let (descriptor, AvailableData { pov, validation_data }) = (&receipt.descriptor, data);
    if validation_data.hash() != descriptor.persisted_validation_data_hash {
        return invalid("the validation data does not have the descriptor's hash");
    }
    // An invented candidate names any limit. Beyond ours, those who recover it from chunks find it invalid.
    for (part, size, limit) in [
        ("PoV", pov.0.len(), MAX_POV_BYTES.min(validation_data.max_pov_size as usize)),
        ("parent head", validation_data.parent_head.0.len(), MAX_HEAD_BYTES),
    ] {
        if size > limit {
            return Validity::Invalid(format!("the {part} has {size} bytes, and the limit is {limit}"));
        }
    }
    if pov.hash() != descriptor.pov_hash {
        return invalid("the PoV does not have the descriptor's hash");
    }
    match descriptor.version() {
        // Version 1 names no core or session, so only its signature is checked.
        DescriptorVersion::V1 if !descriptor.fits(CoreIndex::default(), SessionIndex::default(), false) => {
            return invalid("the collator's signature is wrong");
        }
        DescriptorVersion::V1 | DescriptorVersion::V2 { .. } => {}
        _ => return Validity::CouldNotCheck("this release does not know the descriptor's version".into()),
    }
    let params = ValidationParams {
        parent_head: validation_data.parent_head,
        block_data: pov.0,
        relay_parent_number: validation_data.relay_parent_number,
        relay_parent_storage_root: validation_data.relay_parent_storage_root,
    };
    let verdict = match purpose {
        Purpose::Backing => validator.validate_for_backing(code, params),
        Purpose::Approval | Purpose::Dispute => validator.validate(code, params),
    };
    let commitments = match verdict {
        Verdict::Valid(result) => CandidateCommitments::from(result),
        Verdict::Invalid(reason) => return Validity::Invalid(reason.to_string()),
        Verdict::CouldNotCheck(reason) => return Validity::CouldNotCheck(reason.to_string()),
    };
    if commitments.head_data.hash() != descriptor.para_head {
        invalid("execution gives another head than the descriptor's")
    } else if commitments.hash() != receipt.commitments_hash {
        invalid("execution gives other commitments than the receipt's")
    } else {
        Validity::Valid
    }
}
