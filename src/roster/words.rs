//! The headings and values that are understood, in the form that `heading` gives them.

use crate::sheet::heading;

pub const ADDRESSES: &str = "login userlogin primaryemail userprincipalname mail proxyaddresses emailaddressrequired \
    workemail emailwork emailprimarywork primaryworkemail workemailaddress businessemail companyemail email useremail \
    emailaddress username";
pub const STATUSES: &str =
    "status statusreadonly employmentstatus employeestatus workerstatus userstatus accountstatus";
/// True means that they are active.
pub const ACTIVE_FLAGS: &str = "accountenabled enabled active isactive isenabled";
/// True means that they have left.
pub const LEFT_FLAGS: &str = "blockcredential suspended disabled accountdisabled deactivated terminated archived";
/// These have one value for active people, and any other for those who have left.
pub const STRICT_STATUSES: &str = "statusreadonly activestatus";
pub const ENDS: &str = "terminationdate enddate dateoftermination termdate lastday lastdayofwork lastdayworked \
    lastworkingday exitdate leavingdate leavedate separationdate dismissaldate employmentenddate employeeleavedatetime";
pub const HIRES: &str = "hiredate rehiredate startdate mostrecenthiredate employmentstartdate employeehiredate";

/// Being locked out or on leave is not leaving.
const ACTIVE: &str = "active activated enabled employed current hired onboarding staged provisioned recovery \
    passwordreset passwordexpired lockedout pendinguseraction onleave leave fulltime parttime contractor intern \
    aktiv actif activo attivo ativo actief";
/// These say that someone has left, under whatever heading.
const GONE: &str = "terminated dismissed deprovisioned offboarded resigned retired fired separated departed former \
    ausgeschieden";
/// These may also be said of something else, such as a second factor.
const SWITCHED_OFF: &str =
    "suspended deactivated inactive disabled archived deleted blocked left inaktiv inactif inactivo";
/// A heading with one of these in it may speak of leaving,
const SIGNS: &str = "status activ enabled disabled suspend terminat block locked left leaver leaving exit offboard \
    separat depart archiv deleted employed";
/// unless it has one of these too.
const OTHER_MATTERS: &str = "department activity upload mfa 2sv 2fa factor password licen marital tax flsa veteran visa \
    citizen sync mailbox directory activationdate statuschange";

pub fn is_among(list: &str, word: &str) -> bool {
    list.split(' ').any(|known| known == word)
}

#[derive(Clone, Copy, PartialEq)]
pub enum Word {
    Active,
    Gone,
    SwitchedOff,
}

pub fn word(value: &str) -> Option<Word> {
    // No status is long, and most cells are.
    let value = Some(value).filter(|value| value.len() < 24).map(heading)?;
    let lists = [(ACTIVE, Word::Active), (GONE, Word::Gone), (SWITCHED_OFF, Word::SwitchedOff)];
    lists.into_iter().find(|(list, _)| is_among(list, &value)).map(|(_, word)| word)
}

pub fn looks_like_a_status(heading: &str) -> bool {
    let has_any = |list: &str| list.split(' ').any(|part| heading.contains(part));
    has_any(SIGNS) && !has_any(OTHER_MATTERS)
}
