//! The requests that mb2u makes of etcd's key-value store.

/// etcd takes 128 operations in a transaction, less those of the transactions around it.
const MOST_AT_A_LEVEL: usize = 40;

/// One key, or the keys from `first` up to but not including `end`.
#[derive(Clone, Default)]
pub(crate) struct Range {
    pub first: String,
    pub end: Option<String>,
    /// Zero is no limit.
    pub limit: usize,
    /// Zero is the latest revision.
    pub revision: i64,
    pub is_descending: bool,
}

impl Range {
    pub fn key(key: &str) -> Self {
        Self { first: key.into(), ..Self::default() }
    }

    /// The keys that start with `prefix`, which ends in a slash.
    pub fn prefix(prefix: &str) -> Self {
        Self { end: Some(format!("{}0", prefix.trim_end_matches('/'))), ..Self::key(prefix) }
    }
}

#[derive(Clone)]
pub(crate) enum Comparison {
    /// The key was last changed at this revision. A missing key has revision zero.
    IsAsOf(String, i64),
    /// The key exists, and its value sorts before this one.
    IsBelow(String, String),
}

#[derive(Clone)]
pub(crate) enum Operation {
    Get(Range),
    /// A `lease` of zero is none.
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

    /// Counts as a failed comparison if the key exists.
    pub fn create(key: &str, value: &[u8]) -> Self {
        let is_missing = Comparison::IsAsOf(key.into(), 0);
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
    /// Many operations are grouped into transactions of their own within this one.
    pub fn new(compare: Vec<Comparison>, mut success: Vec<Operation>) -> Self {
        while success.len() > MOST_AT_A_LEVEL {
            let mut rest = std::mem::take(&mut success).into_iter().peekable();
            while rest.peek().is_some() {
                let group = rest.by_ref().take(MOST_AT_A_LEVEL).collect();
                success.push(Operation::Transaction(Self { success: group, ..Self::default() }));
            }
        }
        Self { compare, success, failure: Vec::new() }
    }

    /// Roughly how many octets of keys and values it has.
    pub fn size(&self) -> usize {
        let size = |operation: &Operation| match operation {
            Operation::Get(Range { first: key, .. }) | Operation::Delete(key) => key.len(),
            Operation::Put { key, value, .. } => key.len() + value.len(),
            Operation::Transaction(inner) => inner.size(),
        };
        self.success.iter().chain(&self.failure).map(size).sum()
    }
}
