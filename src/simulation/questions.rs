//! Asks a real database the questions that the commands and the site ask, for the oracle to check the answers.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::oracle::{CommandAnswers, ProjectAnswers};
use crate::query::caveats::{Caveat, Weight};
use crate::query::rule_files::FileContents;
use crate::query::view::{Question, View};
use crate::query::{QueryError, invitations, violations};
use crate::settings::Settings;
use crate::store::Store;

/// Returns the answers about one organization.
pub async fn ask(store: &Store, org_id: &str, settings: &Settings, files: &FileContents) -> CommandAnswers {
    let (violations, _) = violations::open(store, settings, files).await.unwrap();
    let violations = rows(violations).into_iter().filter(|row| row["organization"]["id"] == org_id).collect();

    let everything = View::open(store, Question::default()).await.unwrap();
    let mut projects = BTreeMap::new();
    for (_, project) in everything.projects().filter(|(org, _)| org.scope.id.0 == org_id) {
        let id = &project.scope.id.0;
        projects.insert(id.clone(), ask_about_project(store, id).await.unwrap());
    }
    CommandAnswers { violations, projects }
}

async fn ask_about_project(store: &Store, id: &str) -> Result<ProjectAnswers, QueryError> {
    let view = View::open(store, Question { project: Some(id), ..Question::default() }).await?;
    let limiting = view.caveats.iter().filter(|caveat| caveat.weight != Weight::Remark);
    Ok(ProjectAnswers {
        invitations: rows(invitations::open(&view).await?),
        access_caveats: limiting.map(|Caveat { text, .. }| text.clone()).collect(),
    })
}

fn rows(rows: Vec<impl serde::Serialize>) -> Vec<Value> {
    rows.iter().map(|row| json!(row)).collect()
}
