//! Picks out the parts of events that a test asserts on.

use serde_json::Value;

pub const NO_EVENTS: [Value; 0] = [];

/// Returns the string at a JSON pointer in each event, or an empty string where there is none.
pub fn column<'a>(events: &'a [Value], pointer: &str) -> Vec<&'a str> {
    events.iter().map(|event| event.pointer(pointer).and_then(Value::as_str).unwrap_or_default()).collect()
}

pub fn types(events: &[Value]) -> Vec<&str> {
    column(events, "/type")
}

pub fn summaries(events: &[Value]) -> Vec<&str> {
    column(events, "/summary")
}

/// Returns a text such as "member.added warning" for each event.
pub fn types_and_severities(events: &[Value]) -> Vec<String> {
    let severities = column(events, "/severity");
    types(events).iter().zip(severities).map(|(event_type, severity)| format!("{event_type} {severity}")).collect()
}

/// Asserts that exactly one event has this type, and that its data has at least the fields in `expected`.
#[track_caller]
pub fn assert_data(events: &[Value], event_type: &str, expected: Value) {
    let matching: Vec<&Value> = events.iter().filter(|event| event["type"] == event_type).collect();
    assert_eq!(matching.len(), 1, "{event_type} among {:?}", summaries(events));

    let event = matching[0];
    assert_eq!(restrict_to_shape(&event["data"], &expected), expected, "{}", event["summary"]);
}

/// Returns `value` with only the fields that `shape` has, at any depth. A field that `value` lacks becomes null.
fn restrict_to_shape(value: &Value, shape: &Value) -> Value {
    match (value, shape) {
        (Value::Object(_), Value::Object(field_shapes)) => {
            field_shapes.iter().map(|(name, shape)| (name, restrict_to_shape(&value[name], shape))).collect()
        }
        (Value::Array(items), Value::Array(item_shapes)) if items.len() == item_shapes.len() => {
            items.iter().zip(item_shapes).map(|(item, shape)| restrict_to_shape(item, shape)).collect()
        }
        _ => value.clone(),
    }
}
