//! Renders the report's files, and writes them into a folder with a manifest of their checksums.

use std::fmt::Display;
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::{fs, panic, thread};

use sha2::{Digest, Sha256};

use super::{Review, html, workbook};
use crate::output::{BOM, write_csv};
use crate::query::{QueryError, Result};

/// One of the report's files, before it is written.
struct File {
    name: String,
    bytes: Vec<u8>,
    sha256: String,
}

impl File {
    fn new(name: &str, bytes: Vec<u8>) -> Self {
        let sha256 = hex::encode(Sha256::digest(&bytes));
        Self { name: name.to_owned(), bytes, sha256 }
    }
}

/// Returns the names of the files. It writes nothing if `folder` already holds one of them.
pub fn write(review: &Review, folder: &Path) -> Result<Vec<String>> {
    let files = render_all(review, folder)?;
    for File { name, .. } in &files {
        if folder.join(name).exists() {
            return Err(QueryError::Usage(format!("{} already holds {name}; choose another --out", folder.display())));
        }
    }

    fs::DirBuilder::new().recursive(true).mode(0o700).create(folder).map_err(|error| write_error(folder, error))?;
    for file in &files {
        let path = folder.join(&file.name);
        write_new_file(&path, &file.bytes).map_err(|error| write_error(&path, error))?;
    }
    Ok(files.into_iter().map(|file| file.name).collect())
}

/// Returns the page, the workbook, the CSVs and the manifest, in that order. `folder` is only named in errors.
fn render_all(review: &Review, folder: &Path) -> Result<Vec<File>> {
    // The workbook is slow to render, so the other files are rendered on a second thread meanwhile.
    let (text_files, workbook) = thread::scope(|scope| {
        let text_thread = scope.spawn(|| render_text_files(review));
        let workbook = workbook::render(&review.sheets);
        let text_files = text_thread.join().unwrap_or_else(|payload| panic::resume_unwind(payload));
        (text_files, workbook)
    });
    let mut files = text_files.map_err(|error| write_error(folder, error))?;
    let workbook = workbook.map_err(|error| write_error(folder, error))?;

    files.insert(1, File::new("report.xlsx", workbook));
    files.push(manifest(&files));
    Ok(files)
}

/// Returns the page, followed by a CSV for each sheet.
fn render_text_files(review: &Review) -> io::Result<Vec<File>> {
    let mut files = vec![File::new("report.html", html::render(review).into_bytes())];
    for sheet in &review.sheets {
        let mut csv = BOM.to_vec();
        write_csv(&mut csv, [sheet.columns])?;
        write_csv(&mut csv, &sheet.rows)?;
        files.push(File::new(&format!("{}.csv", sheet.file_stem), csv));
    }
    Ok(files)
}

/// Lists the checksums in the format that `sha256sum -c` reads.
fn manifest(files: &[File]) -> File {
    let lines: String = files.iter().map(|file| format!("{}  {}\n", file.sha256, file.name)).collect();
    File::new("SHA256SUMS", lines.into_bytes())
}

fn write_new_file(path: &Path, bytes: &[u8]) -> io::Result<()> {
    fs::File::create_new(path)?.write_all(bytes)
}

fn write_error(path: &Path, error: impl Display) -> QueryError {
    QueryError::Write(path.display().to_string(), error.to_string())
}
