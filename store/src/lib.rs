//! The database, blob files, state trie and signing record.
