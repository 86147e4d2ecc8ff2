use crate::model::{Data, Entry, ScopeSnapshot, Time};
use crate::rules::Policy;

pub struct Changed<'a> {
    pub before: Option<&'a Entry>,
    pub after: Option<&'a Entry>,
    /// The scope, after the change.
    pub holdings: &'a ScopeSnapshot,
    /// Says where it happened.
    pub data: Data,
    pub policy: &'a Policy,
    pub now: Time,
}
