//! The column headings and status values that the roster reader understands.

use crate::sheet::heading;

/// Words that are separated by single spaces, each in the normalized form that `sheet::heading` gives.
pub struct WordList(&'static str);

impl WordList {
    pub fn contains(&self, word: &str) -> bool {
        self.0.split(' ').any(|known| known == word)
    }

    /// Whether any of the words is a substring of `text`.
    fn occurs_in(&self, text: &str) -> bool {
        self.0.split(' ').any(|known| text.contains(known))
    }
}

pub const ADDRESS_HEADINGS: WordList = WordList(
    "login userlogin primaryemail userprincipalname mail proxyaddresses emailaddressrequired \
    workemail emailwork emailprimarywork primaryworkemail workemailaddress businessemail companyemail email useremail \
    emailaddress username",
);
pub const STATUS_HEADINGS: WordList =
    WordList("status statusreadonly employmentstatus employeestatus workerstatus userstatus accountstatus");
/// Under these headings, true means that the person is active.
pub const ACTIVE_FLAG_HEADINGS: WordList = WordList("accountenabled enabled active isactive isenabled");
/// Under these headings, true means that the person has left.
pub const LEFT_FLAG_HEADINGS: WordList =
    WordList("blockcredential suspended disabled accountdisabled deactivated terminated archived");
/// These columns have one value for active people, and any other value for those who have left.
pub const STRICT_STATUS_HEADINGS: WordList = WordList("statusreadonly activestatus");
pub const END_DATE_HEADINGS: WordList = WordList(
    "terminationdate enddate dateoftermination termdate lastday lastdayofwork lastdayworked \
    lastworkingday exitdate leavingdate leavedate separationdate dismissaldate employmentenddate employeeleavedatetime",
);
pub const HIRE_DATE_HEADINGS: WordList =
    WordList("hiredate rehiredate startdate mostrecenthiredate employmentstartdate employeehiredate");

/// An unknown heading that contains one of these may be about leaving.
const STATUS_HEADING_PARTS: WordList = WordList(
    "status activ enabled disabled suspend terminat block locked left leaver leaving exit offboard \
    separat depart archiv deleted employed",
);
/// A heading that contains one of these is about something else, even if it has one of `STATUS_HEADING_PARTS`.
const UNRELATED_HEADING_PARTS: WordList = WordList(
    "department activity upload mfa 2sv 2fa factor password licen marital tax flsa veteran visa \
    citizen sync mailbox directory activationdate statuschange",
);

const ACTIVE_VALUES: WordList = WordList(
    "active activated enabled employed current hired onboarding staged provisioned recovery \
    passwordreset passwordexpired lockedout pendinguseraction onleave leave fulltime parttime contractor intern \
    aktiv actif activo attivo ativo actief",
);
const TERMINATED_VALUES: WordList = WordList(
    "terminated dismissed deprovisioned offboarded resigned retired fired separated departed former \
    ausgeschieden",
);
const DISABLED_VALUES: WordList =
    WordList("suspended deactivated inactive disabled archived deleted blocked left inaktiv inactif inactivo");

/// No status value is longer. Most other cells are, so they need not be normalized and looked up.
const MAX_STATUS_BYTES: usize = 23;

/// The meaning of a known status value.
#[derive(Clone, Copy, PartialEq)]
pub enum StatusWord {
    /// The person is employed. That includes someone who is locked out or on leave.
    Active,
    /// The word says that the person has left, whatever heading it stands under.
    Terminated,
    /// In a status column the word says that the person has left. Elsewhere it may describe something else, such as a
    /// second factor.
    Disabled,
}

impl StatusWord {
    pub fn parse(value: &str) -> Option<Self> {
        if value.len() > MAX_STATUS_BYTES {
            return None;
        }

        let word = heading(value);
        if ACTIVE_VALUES.contains(&word) {
            Some(Self::Active)
        } else if TERMINATED_VALUES.contains(&word) {
            Some(Self::Terminated)
        } else if DISABLED_VALUES.contains(&word) {
            Some(Self::Disabled)
        } else {
            None
        }
    }
}

pub fn means_active(value: &str) -> bool {
    StatusWord::parse(value) == Some(StatusWord::Active)
}

pub fn means_terminated(value: &str) -> bool {
    StatusWord::parse(value) == Some(StatusWord::Terminated)
}

pub fn means_terminated_or_disabled(value: &str) -> bool {
    matches!(StatusWord::parse(value), Some(StatusWord::Terminated | StatusWord::Disabled))
}

/// Whether a normalized heading may be about people's employment status.
pub fn looks_like_a_status(heading: &str) -> bool {
    STATUS_HEADING_PARTS.occurs_in(heading) && !UNRELATED_HEADING_PARTS.occurs_in(heading)
}
