//! The sheet of the access reviews that have been signed.

use super::{Inputs, Sheet, TimeFormat};
use crate::query::Result;
use crate::review::signed::{self, Signed};

pub async fn sheet(inputs: &Inputs<'_>) -> Result<Sheet> {
    let reviews = signed::all(inputs.store).await?;
    Ok(Sheet {
        file_stem: "reviews",
        title: "Reviews",
        description: "Every review that has been signed, the latest first. A signer's name is as it was typed, and \
                      proves no identity.",
        columns: &["Signed", "Signer", "Access as of", "Kept", "Revoked", "Files and their SHA-256", "Id"],
        rows: reviews.iter().map(|signed| row(signed, inputs.times)).collect(),
    })
}

fn row(signed: &Signed, times: TimeFormat) -> Vec<String> {
    let review = &signed.review;
    vec![
        times.format(signed.signed_at),
        review.signer.clone(),
        times.format(review.as_of),
        review.kept.to_string(),
        review.revoked.to_string(),
        signed.files(),
        review.id.clone(),
    ]
}
