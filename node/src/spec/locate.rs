//! Finds the line that an error about a spec's field is about.

use serde_json::value::RawValue;
use std::collections::BTreeMap;

/// `message` begins with a path such as `genesis.builtIn.validators[2].stake`. If the last steps of that are not in
/// the file, the line is that of the nearest enclosing field.
pub(super) fn line_of(json: &str, message: &str) -> Option<usize> {
    let path = message.split([':', ' ']).next()?;
    let (mut value, mut found) = (json, None);
    for step in path.split(['.', '[', ']']).filter(|step| !step.is_empty()) {
        let below = match step.parse::<usize>() {
            Ok(index) => {
                serde_json::from_str::<Vec<&RawValue>>(value).ok().and_then(|items| items.get(index).copied())
            }
            Err(_) => serde_json::from_str::<BTreeMap<String, &RawValue>>(value)
                .ok()
                .and_then(|mut fields| fields.remove(step)),
        };
        let Some(below) = below else { break };
        value = below.get();
        found = Some(value.as_ptr().addr() - json.as_ptr().addr());
    }
    Some(1 + json.get(..found?)?.matches('\n').count())
}
