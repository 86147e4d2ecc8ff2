//! A scan as text. Only a link, which has to stay in one piece, can be wider than the page.

use std::fmt::Write;

use super::{DISCLAIMER, Group, Scan};
use crate::model::{Severity, text};

/// A group names so many findings, and counts the rest.
const MAX_LISTED: usize = 10;
const LABEL_WIDTH: usize = 12;

const BOLD: &str = "1";
const DIM: &str = "2";

pub struct Page {
    width: usize,
    has_color: bool,
    text: String,
}

impl Page {
    pub fn render(scan: &Scan, width: usize, has_color: bool) -> String {
        let mut page = Self { width, has_color, text: String::new() };
        page.paragraph("", 0, &format!("Scanned {}: {}.", scan.scope, scan.totals()), BOLD);
        scan.groups().for_each(|group| page.group(&group));
        page.text.push('\n');
        let passed = text::list(scan.passed.iter().map(ToString::to_string), usize::MAX);
        page.labelled("Passed", [if passed.is_empty() { "no rule".to_owned() } else { passed }]);
        page.labelled(
            "Not judged",
            scan.unjudged.iter().map(|(rule, limits)| format!("{rule}: {}", limits.join("; "))),
        );
        page.labelled("Not read", scan.problems.iter().cloned());
        page.labelled(
            "Note",
            scan.notes.iter().cloned().chain((!scan.findings.is_empty()).then(|| DISCLAIMER.to_owned())),
        );
        page.text
    }

    fn group(&mut self, group: &Group) {
        let color = if group.severity == Severity::Critical { "1;31" } else { "1;33" };
        let label = self.styled(&format!("{:LABEL_WIDTH$}", group.severity.to_string().to_uppercase()), color);
        self.text.push('\n');
        self.paragraph(&label, LABEL_WIDTH, &format!("{} ({})", group.advice.title, group.rule), BOLD);
        let bullet = format!("{:>LABEL_WIDTH$}", "- ");
        for finding in group.findings.iter().take(MAX_LISTED) {
            self.paragraph(&bullet, LABEL_WIDTH, &finding.summary, "");
            if let Some(link) = finding.link.as_ref().filter(|_| group.link().is_none()) {
                self.paragraph(&" ".repeat(LABEL_WIDTH), LABEL_WIDTH, link, DIM);
            }
        }
        if let Some(more) = group.findings.len().checked_sub(MAX_LISTED).filter(|more| *more > 0) {
            self.paragraph(&bullet, LABEL_WIDTH, &format!("and {more} more, which --html and --format csv list"), "");
        }
        self.labelled("  Why", [group.advice.why.to_owned()]);
        self.labelled("  Fix", [group.advice.fix.to_owned()]);
        self.labelled("  Where", group.link().map(str::to_owned));
        self.labelled("  Controls", [group.advice.controls().join(", ")]);
    }

    /// The label stands before the first of the paragraphs.
    fn labelled(&mut self, label: &str, paragraphs: impl IntoIterator<Item = String>) {
        for (index, paragraph) in paragraphs.into_iter().enumerate() {
            let label = self.styled(&format!("{:LABEL_WIDTH$}", if index == 0 { label } else { "" }), DIM);
            self.paragraph(&label, LABEL_WIDTH, &paragraph, "");
        }
    }

    /// `label` is `indent` columns wide.
    fn paragraph(&mut self, label: &str, indent: usize, paragraph: &str, style: &str) {
        let options = textwrap::Options::new(self.width.saturating_sub(indent).max(20)).break_words(false);
        let (paragraph, blank) = (text::one_line(paragraph), " ".repeat(indent));
        for (index, line) in
            textwrap::wrap(&paragraph, options.word_splitter(textwrap::WordSplitter::NoHyphenation)).iter().enumerate()
        {
            let line = self.styled(line, style);
            let _ = writeln!(self.text, "{}{line}", if index == 0 { label } else { &blank });
        }
    }

    fn styled(&self, text: &str, style: &str) -> String {
        if self.has_color && !style.is_empty() { format!("\x1b[{style}m{text}\x1b[0m") } else { text.to_owned() }
    }
}
