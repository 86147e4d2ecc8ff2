//! Handles panics. A panic is logged with its location and ends the process, so that systemd restarts it. Otherwise a
//! task could die unnoticed and leave its queue unattended.

use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};

thread_local! {
    /// Whether this thread is inside `contain`.
    static IS_CONTAINED: Cell<bool> = const { Cell::new(false) };
}

/// Installs the panic hook. It passes one line with the location to `log`, and aborts. The panic's own message is left
/// out, because it may quote a secret.
pub fn install_hook(log: fn(&str)) {
    panic::set_hook(Box::new(move |panic| {
        if IS_CONTAINED.get() {
            return;
        }
        let location = match panic.location() {
            Some(location) => location.to_string(),
            None => "an unknown place".to_owned(),
        };
        log(&format!("atlas-audit panicked at {location}, which is a bug. Nothing that was recorded is lost"));
        std::process::abort();
    }));
}

/// Runs another crate's parser on untrusted input. If it panics, the process goes on and `None` is returned.
pub fn contain<T>(parse: impl FnOnce() -> T) -> Option<T> {
    let was_contained = IS_CONTAINED.replace(true);
    let result = panic::catch_unwind(AssertUnwindSafe(parse));
    IS_CONTAINED.set(was_contained);
    result.ok()
}

#[cfg(test)]
mod tests {
    use std::os::unix::process::ExitStatusExt;
    use std::process::Command;

    const CHILD_VARIABLE: &str = "ATLAS_AUDIT_TEST_PANIC";
    const SIGABRT: i32 = 6;

    fn panic_in_child_process() {
        super::install_hook(|line| println!("{line}"));
        println!("{:?}", super::contain(|| -> u8 { panic!("contained") }));
        let _ = std::thread::spawn(|| panic!("a secret")).join();
    }

    /// The hook aborts, so the test runs itself again in a child process and panics there.
    #[test]
    fn a_panic_names_its_place_and_ends_the_process_unless_it_is_contained() {
        if std::env::var_os(CHILD_VARIABLE).is_some() {
            panic_in_child_process();
            return;
        }

        let mut command = Command::new(std::env::current_exe().unwrap());
        let output = command.args(["panics::", "--nocapture"]).env(CHILD_VARIABLE, "1").output().unwrap();

        let stdout = String::from_utf8(output.stdout).unwrap();
        assert_eq!(output.status.signal(), Some(SIGABRT), "{stdout}");
        assert!(stdout.contains("None\natlas-audit panicked at src/panics.rs:"), "{stdout}");
        assert!(!stdout.contains("secret"), "{stdout}");
    }
}
