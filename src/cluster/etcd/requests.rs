//! The requests that mb2u makes of etcd's key-value store.

/// The maximum number of operations at one nesting level. etcd allows 128 operations in a transaction, minus those of
/// the enclosing transactions.
const MAX_OPERATIONS_PER_LEVEL: usize = 40;

/// One key, or the keys from `first` up to but not including `end`.
#[derive(Clone, Default)]
pub(crate) struct Range {
    pub first: String,
    pub end: Option<String>,
    /// The maximum number of keys to return, or zero for no limit.
    pub limit: usize,
    /// The revision to read at, or zero for the latest.
    pub revision: i64,
    pub is_descending: bool,
}

impl Range {
    pub fn key(key: &str) -> Self {
        Self { first: key.into(), ..Self::default() }
    }

    /// The keys that start with `prefix`, which ends in a slash.
    pub fn prefix(prefix: &str) -> Self {
        // `0` is the character after `/` in ASCII, so the range ends just after the last key with this prefix.
        Self { end: Some(format!("{}0", prefix.trim_end_matches('/'))), ..Self::key(prefix) }
    }
}

#[derive(Clone)]
pub(crate) enum Comparison {
    /// The key was last changed at this revision. A missing key has revision zero.
    HasRevision(String, i64),
    /// The key exists, and its value sorts before this one.
    ValueIsBelow(String, String),
    /// The key exists, and its value sorts after this one.
    ValueIsAbove(String, String),
}

#[derive(Clone)]
pub(crate) enum Operation {
    Get(Range),
    /// Writes a key. A `lease` of zero means that the key has no lease.
    Put {
        key: String,
        value: Vec<u8>,
        lease: i64,
    },
    Delete(String),
    Transaction(Transaction),
}

impl Operation {
    pub fn get(key: &str) -> Self {
        Self::Get(Range::key(key))
    }

    pub fn put(key: &str, value: &[u8], lease: i64) -> Self {
        Self::Put { key: key.into(), value: value.into(), lease }
    }

    /// Creates a key. An existing key is left unchanged, and the nested transaction's comparison then fails.
    pub fn create(key: &str, value: &[u8]) -> Self {
        let is_missing = Comparison::HasRevision(key.into(), 0);
        Self::Transaction(Transaction::new(vec![is_missing], vec![Self::put(key, value, 0)]))
    }
}

#[derive(Clone, Default)]
pub(crate) struct Transaction {
    pub compare: Vec<Comparison>,
    pub success: Vec<Operation>,
    pub failure: Vec<Operation>,
}

impl Transaction {
    /// Builds a transaction. A long list of operations is split into nested transactions, to stay within etcd's limit.
    pub fn new(compare: Vec<Comparison>, mut success: Vec<Operation>) -> Self {
        while success.len() > MAX_OPERATIONS_PER_LEVEL {
            let mut rest = std::mem::take(&mut success).into_iter().peekable();
            while rest.peek().is_some() {
                let group = rest.by_ref().take(MAX_OPERATIONS_PER_LEVEL).collect();
                success.push(Operation::Transaction(Self { success: group, ..Self::default() }));
            }
        }
        Self { compare, success, failure: Vec::new() }
    }

    /// Returns the approximate size of the transaction's keys and values, in octets.
    pub fn size(&self) -> usize {
        let size = |operation: &Operation| match operation {
            Operation::Get(Range { first: key, .. }) | Operation::Delete(key) => key.len(),
            Operation::Put { key, value, .. } => key.len() + value.len(),
            Operation::Transaction(inner) => inner.size(),
        };
        self.success.iter().chain(&self.failure).map(size).sum()
    }
}
