//! What a panic does: it is logged with its place, and ends the process so that systemd restarts it. A task that died
//! quietly would leave a queue unattended.

use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};

thread_local! {
    static IS_CONTAINED: Cell<bool> = const { Cell::new(false) };
}

/// `log` gets one line, with the place. The panic's own words are left out, since they may quote a secret.
pub fn end_the_process(log: fn(&str)) {
    panic::set_hook(Box::new(move |panic| {
        if !IS_CONTAINED.get() {
            let place = panic.location().map_or_else(|| "an unknown place".to_owned(), ToString::to_string);
            log(&format!("atlas-audit panicked at {place}, which is a bug. Nothing that was recorded is lost"));
            std::process::abort();
        }
    }));
}

/// Runs another crate's parser on a file from outside. None if it panics.
pub fn contain<T>(parse: impl FnOnce() -> T) -> Option<T> {
    let outer = IS_CONTAINED.replace(true);
    let result = panic::catch_unwind(AssertUnwindSafe(parse));
    IS_CONTAINED.set(outer);
    result.ok()
}

#[cfg(test)]
mod tests {
    use std::os::unix::process::ExitStatusExt;

    /// It runs itself in a second process, which it has panic.
    #[test]
    fn a_panic_names_its_place_and_ends_the_process_unless_it_is_contained() {
        if std::env::var_os("ATLAS_AUDIT_TEST_PANIC").is_some() {
            super::end_the_process(|line| println!("{line}"));
            println!("{:?}", super::contain(|| -> u8 { panic!("contained") }));
            let _ = std::thread::spawn(|| panic!("a secret")).join();
            return;
        }
        let mut command = std::process::Command::new(std::env::current_exe().unwrap());
        let output = command.args(["panics::", "--nocapture"]).env("ATLAS_AUDIT_TEST_PANIC", "1").output().unwrap();
        let said = String::from_utf8(output.stdout).unwrap();
        assert_eq!(output.status.signal(), Some(6), "{said}");
        assert!(said.contains("None\natlas-audit panicked at src/panics.rs:") && !said.contains("secret"), "{said}");
    }
}
