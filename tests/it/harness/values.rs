//! Reads fields out of events and JSON rows, and checks them against a schema.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use atlas_audit::fake_atlas::Access;

use super::Value;

pub static EVENT_SCHEMA: LazyLock<Schema> = LazyLock::new(|| {
    let source = include_str!("../../../docs/event.schema.json");
    Schema::new(serde_json::from_str(source).unwrap())
});

/// A compiled JSON Schema that also checks the `format` keyword.
pub struct Schema {
    schemas: boon::Schemas,
    index: boon::SchemaIndex,
}

impl Schema {
    pub fn new(schema: Value) -> Self {
        let mut compiler = boon::Compiler::new();
        compiler.enable_format_assertions();
        compiler.add_resource("urn:test:schema", schema).unwrap();

        let mut schemas = boon::Schemas::new();
        let index = compiler.compile("urn:test:schema", &mut schemas).unwrap();
        Self { schemas, index }
    }

    #[track_caller]
    pub fn check(&self, value: &Value) {
        if let Err(error) = self.schemas.validate(value, self.index) {
            panic!("{error} in {value}");
        }
    }
}

/// Returns the string at a JSON pointer, or "" if there is no string there.
pub fn text<'a>(value: &'a Value, pointer: &str) -> &'a str {
    value.pointer(pointer).and_then(Value::as_str).unwrap_or_default()
}

/// Returns the string at a JSON pointer in each row.
pub fn column<'a>(rows: &'a [Value], pointer: &str) -> Vec<&'a str> {
    rows.iter().map(|row| text(row, pointer)).collect()
}

/// Returns the string at a JSON pointer in each item of the array `list` in an event's data.
pub fn data_column<'a>(event: &'a Value, list: &str, pointer: &str) -> Vec<&'a str> {
    column(event["data"][list].as_array().unwrap(), pointer)
}

/// Returns the strings at several JSON pointers, separated by spaces.
pub fn joined_fields(value: &Value, pointers: &[&str]) -> String {
    let fields: Vec<&str> = pointers.iter().map(|pointer| text(value, pointer)).collect();
    fields.join(" ")
}

pub fn types(events: &[Value]) -> Vec<&str> {
    column(events, "/type")
}

/// Returns "type severity" for each event.
pub fn types_and_severities(events: &[Value]) -> Vec<String> {
    events.iter().map(|event| joined_fields(event, &["/type", "/severity"])).collect()
}

/// Converts the rows of the command `access`, so that they can be compared with `Org::access`.
pub fn as_access(rows: &[Value]) -> BTreeSet<Access> {
    let mut access = BTreeSet::new();
    for row in rows {
        // A direct role has no team or organization role to name.
        let path = if row["via"]["name"].is_null() { "/via/kind" } else { "/via/name" };
        let pointers = ["/project/name", "/principal/name", "/role", path, "/status"];
        access.insert(pointers.map(|pointer| text(row, pointer).to_owned()));
    }
    access
}
