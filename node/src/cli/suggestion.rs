//! "Did you mean" for misspelt keys and values.

/// Jaro-Winkler similarity under which a name is no likely slip of the pen.
const MIN_SIMILARITY: f64 = 0.8;

pub(super) fn closest<'a>(word: &str, names: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let plain = |text: &str| text.to_lowercase().replace(['_', '-', ' '], "");
    let scored = names.into_iter().map(|name| (strsim::jaro_winkler(&plain(word), &plain(name)), name));
    scored
        .filter(|(score, _)| *score >= MIN_SIMILARITY)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, name)| name)
}

/// Completes serde's "unknown field `a`, expected one of `b`, `c`", whatever kind of file it is about.
pub(super) fn added_to(message: &str) -> String {
    let complaint = ["unknown field `", "unknown variant `"].iter().find_map(|lead| message.split_once(lead));
    let suggestion = complaint
        .and_then(|(_, rest)| rest.split_once("`, expected "))
        .and_then(|(word, names)| closest(word, names.split('`').skip(1).step_by(2)));
    suggestion.map_or_else(|| message.into(), |name| format!("{message}; did you mean `{name}`?"))
}
