//! Renders a scan as wrapped text. Words are never broken, so that a link stays usable even if it is wider than the
//! page.

use textwrap::WordSplitter;

use super::{DISCLAIMER, Group, Scan};
use crate::model::{Severity, text};

/// A group lists this many findings, and counts the rest.
const MAX_LISTED_FINDINGS: usize = 10;
/// The width of the left column, which holds labels and bullets.
const LABEL_WIDTH: usize = 12;
/// Text is wrapped at no fewer columns than this, however narrow the terminal is.
const MIN_TEXT_WIDTH: usize = 20;

#[derive(Clone, Copy)]
enum Style {
    Plain,
    Bold,
    Dim,
    BoldRed,
    BoldYellow,
}

impl Style {
    /// Returns the parameters of the ANSI escape sequence that selects the style.
    fn ansi_code(self) -> Option<&'static str> {
        match self {
            Self::Plain => None,
            Self::Bold => Some("1"),
            Self::Dim => Some("2"),
            Self::BoldRed => Some("1;31"),
            Self::BoldYellow => Some("1;33"),
        }
    }
}

pub struct Page {
    width: usize,
    has_color: bool,
    text: String,
}

impl Page {
    pub fn render(scan: &Scan, width: usize, has_color: bool) -> String {
        let mut page = Self { width, has_color, text: String::new() };

        let headline = format!("Scanned {}: {}.", scan.scope, scan.totals());
        page.write_paragraph("", 0, &headline, Style::Bold);
        for group in scan.groups() {
            page.text.push('\n');
            page.write_group(&group);
        }

        page.text.push('\n');
        page.write_summary(scan);
        page.text
    }

    fn write_group(&mut self, group: &Group) {
        let severity_style = match group.severity {
            Severity::Critical => Style::BoldRed,
            Severity::Warning | Severity::Info => Style::BoldYellow,
        };
        let label = self.label(&group.severity.to_string().to_uppercase(), severity_style);
        let title = format!("{} ({})", group.advice.title, group.rule);
        self.write_paragraph(&label, LABEL_WIDTH, &title, Style::Bold);

        self.write_findings(group);

        self.write_section("  Why", &[group.advice.why]);
        self.write_section("  Fix", &[group.advice.fix]);
        if let Some(link) = group.shared_link() {
            self.write_section("  Where", &[link]);
        }
        self.write_section("  Controls", &[group.advice.controls().join(", ")]);
    }

    fn write_findings(&mut self, group: &Group) {
        let bullet = format!("{:>LABEL_WIDTH$}", "- ");
        let no_label = " ".repeat(LABEL_WIDTH);
        let has_shared_link = group.shared_link().is_some();

        for finding in group.findings.iter().take(MAX_LISTED_FINDINGS) {
            self.write_paragraph(&bullet, LABEL_WIDTH, &finding.summary, Style::Plain);
            if !has_shared_link && let Some(link) = &finding.link {
                self.write_paragraph(&no_label, LABEL_WIDTH, link, Style::Dim);
            }
        }

        let unlisted_count = group.findings.len().saturating_sub(MAX_LISTED_FINDINGS);
        if unlisted_count > 0 {
            let remainder = format!("and {unlisted_count} more, which --html and --format csv list");
            self.write_paragraph(&bullet, LABEL_WIDTH, &remainder, Style::Plain);
        }
    }

    /// Writes what follows the findings: the rules that passed, and what limits the scan.
    fn write_summary(&mut self, scan: &Scan) {
        if scan.passed.is_empty() {
            self.write_section("Passed", &["no rule"]);
        } else {
            let rules = text::list(scan.passed.iter().map(ToString::to_string), usize::MAX);
            self.write_section("Passed", &[rules]);
        }

        let unjudged: Vec<String> =
            scan.unjudged.iter().map(|(rule, limits)| format!("{rule}: {}", limits.join("; "))).collect();
        self.write_section("Not judged", &unjudged);
        self.write_section("Not read", &scan.problems);

        let mut notes = scan.notes.clone();
        if !scan.findings.is_empty() {
            notes.push(DISCLAIMER.to_owned());
        }
        self.write_section("Note", &notes);
    }

    /// Writes indented paragraphs with `name` beside the first. It writes nothing if there are no paragraphs.
    fn write_section(&mut self, name: &str, paragraphs: &[impl AsRef<str>]) {
        for (index, paragraph) in paragraphs.iter().enumerate() {
            let label = self.label(if index == 0 { name } else { "" }, Style::Dim);
            self.write_paragraph(&label, LABEL_WIDTH, paragraph.as_ref(), Style::Plain);
        }
    }

    /// Wraps a paragraph. Its first line follows `prefix`, which must take up `indent` columns on the screen, and the
    /// other lines follow as many spaces.
    fn write_paragraph(&mut self, prefix: &str, indent: usize, paragraph: &str, style: Style) {
        let text_width = self.width.saturating_sub(indent).max(MIN_TEXT_WIDTH);
        let options = textwrap::Options::new(text_width).break_words(false).word_splitter(WordSplitter::NoHyphenation);
        let paragraph = text::one_line(paragraph);
        let spaces = " ".repeat(indent);

        for (index, line) in textwrap::wrap(&paragraph, options).iter().enumerate() {
            let line = self.styled(line, style);
            self.text.push_str(if index == 0 { prefix } else { &spaces });
            self.text.push_str(&line);
            self.text.push('\n');
        }
    }

    /// Pads `name` to the width of the left column.
    fn label(&self, name: &str, style: Style) -> String {
        self.styled(&format!("{name:LABEL_WIDTH$}"), style)
    }

    fn styled(&self, text: &str, style: Style) -> String {
        match style.ansi_code() {
            Some(code) if self.has_color => format!("\x1b[{code}m{text}\x1b[0m"),
            _ => text.to_owned(),
        }
    }
}
