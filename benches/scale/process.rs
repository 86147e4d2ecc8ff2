//! A child process whose memory can be measured.

use std::process::Child;

/// A child process that is killed when it is dropped.
pub struct Process {
    pub child: Child,
}

impl Process {
    /// Returns the resident memory in megabytes, or `None` once the process has ended.
    pub fn resident_megabytes(&self) -> Option<f64> {
        self.status_megabytes("VmRSS")
    }

    /// Returns the kernel's high-water mark of the resident memory in megabytes, or `None` once the process has ended.
    pub fn peak_megabytes(&self) -> Option<f64> {
        self.status_megabytes("VmHWM")
    }

    /// Reads a line of /proc/PID/status, such as `VmRSS:  1024 kB`.
    fn status_megabytes(&self, field: &str) -> Option<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id())).ok()?;
        let line = status.lines().find(|line| line.starts_with(field))?;
        let kibibytes: f64 = line.split_whitespace().nth(1)?.parse().ok()?;
        Some(kibibytes * 1024.0 / 1e6)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
