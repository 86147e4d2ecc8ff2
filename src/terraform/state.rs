//! Walks a state in either shape as a stream, so that neither the file nor its secrets are ever held in memory.
//!
//! `terraform state pull` has `resources[].instances[].attributes`. `terraform show -json` has
//! `values.root_module.resources[].values`, and the same under `child_modules[]` at any depth.

use std::fmt;
use std::io::{BufRead, BufReader, Read};

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use serde::Deserialize;
use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::Value;
use serde_json::error::Category;

use super::declared::Declared;
use super::resources::{Attributes, Instance, ResourceType};
use crate::files;
use crate::model::text;

pub const MAX_BYTES: u64 = 500_000_000;
pub const TOO_LARGE: &str = "it is larger than 500 MB. Export only the Atlas resources, as the manual shows";
const RIGHT_THING: &str =
    "Give the output of `terraform state pull`, or of `terraform show -json` with no file after it";

/// Adds one state to `declared`. An error ends a sentence about the file.
pub fn read(source: impl Read, declared: &mut Declared) -> Result<(), String> {
    let mut bytes = BufReader::new(source.take(MAX_BYTES + 1));
    let unmarked_encoding = match bytes.fill_buf().map_err(files::unreadable)? {
        [b'P', b'K', ..] => return Err(format!("it is a plan file, or another zip, and no state. {RIGHT_THING}")),
        [0, _, ..] => Some(UTF_16BE),
        [_, 0, ..] => Some(UTF_16LE),
        _ => None,
    };
    let mut decoder = DecodeReaderBytesBuilder::new();
    let text = decoder.encoding(unmarked_encoding).utf8_passthru(true).strip_bom(true).build(&mut bytes);
    let mut json = serde_json::Deserializer::from_reader(BufReader::with_capacity(1 << 16, text));
    let mut walk = Walk { declared, signs: Vec::new(), version: None, problem: None };
    let parsed = Part { walk: &mut walk, place: Place::Document }.deserialize(&mut json).and_then(|()| json.end());
    drop(json);
    match parsed {
        _ if bytes.get_ref().limit() == 0 => Err(TOO_LARGE.to_owned()),
        Ok(()) => walk.check_shape(),
        Err(error) => Err(walk.problem.take().unwrap_or_else(|| explain(error, walk.signs.is_empty()))),
    }
}

/// The parser's own message may quote a value.
fn explain(error: serde_json::Error, is_at_the_start: bool) -> String {
    let place = format!("line {}, column {}", error.line(), error.column());
    match error.classify() {
        Category::Io => files::unreadable(error.into()),
        Category::Eof if is_at_the_start => {
            "it is empty, as after an export that failed. Run `terraform state pull` where `terraform init` has run"
                .to_owned()
        }
        Category::Eof => {
            "it ends too early. Export it again, under another name, and rename it when it is whole".to_owned()
        }
        Category::Syntax => format!("it is not JSON at {place}. {RIGHT_THING}"),
        Category::Data => format!("what stands at {place} is not as in a state. {RIGHT_THING}"),
    }
}

struct Walk<'a> {
    declared: &'a mut Declared,
    /// The document's own keys.
    signs: Vec<Key>,
    version: Option<u64>,
    problem: Option<String>,
}

impl Walk<'_> {
    fn check_shape(&self) -> Result<(), String> {
        let has = |key: Key| self.signs.contains(&key);
        let what_it_is = match self.version {
            _ if has(Key::EncryptionVersion) => {
                return Err("it is encrypted by OpenTofu. Give the output of `tofu state pull`".to_owned());
            }
            _ if has(Key::PlannedValues) || has(Key::ResourceChanges) => "it is a plan, and no state",
            _ if has(Key::Backend) => "it is the stub in .terraform that points to a backend, and holds no resources",
            Some(4) if has(Key::Resources) => return Ok(()),
            None if has(Key::FormatVersion) && has(Key::Values) => return Ok(()),
            None if has(Key::FormatVersion) => "it says that Terraform found no state where it ran",
            Some(..4) => "it is a state from before Terraform 0.12",
            _ => "it is no Terraform state that this version knows",
        };
        Err(format!("{what_it_is}. {RIGHT_THING}"))
    }

    fn declare<E: de::Error>(&mut self, kind: ResourceType, address: &str, attributes: Attributes) -> Result<(), E> {
        Instance { address, declared: self.declared }.declare(kind, attributes).map_err(|lack| {
            let address = text::clip(address, 200);
            self.problem = Some(format!("{address} has no `{lack}`. Export the state again, and keep that attribute"));
            E::custom("see `problem`")
        })
    }
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Key {
    Version,
    FormatVersion,
    EncryptionVersion,
    PlannedValues,
    ResourceChanges,
    Backend,
    RootModule,
    ChildModules,
    Resources,
    Address,
    Module,
    Mode,
    Type,
    Name,
    Instances,
    Values,
    #[serde(other)]
    Other,
}

#[derive(Clone, Copy)]
enum Place<'a> {
    Document,
    /// Or a list of them, or the object that holds the root module.
    Module,
    /// Or a list of them.
    Resource,
    Instances(ResourceType, &'a str),
}

/// What is said of a resource besides its attributes.
#[derive(Default)]
struct Heading {
    address: Option<String>,
    module: Option<String>,
    mode: Option<String>,
    kind: Option<String>,
    name: Option<String>,
}

impl Heading {
    fn is_complete(&self) -> bool {
        self.mode.is_some() && self.kind.is_some() && (self.name.is_some() || self.address.is_some())
    }

    /// With its address. None if it manages no access.
    fn of_interest(&self) -> Option<(ResourceType, String)> {
        let kind = self.kind.as_deref().filter(|_| self.mode.as_deref() != Some("data"))?;
        let parts = || [self.module.as_deref(), Some(kind), self.name.as_deref()].into_iter().flatten();
        Some((ResourceType::parse(kind)?, self.address.clone().unwrap_or_else(|| Vec::from_iter(parts()).join("."))))
    }
}

#[derive(Deserialize)]
struct PulledInstance {
    index_key: Option<Value>,
    #[serde(default)]
    attributes: Attributes,
}

struct Part<'a, 'w> {
    walk: &'a mut Walk<'w>,
    place: Place<'a>,
}

/// A resource's `instances` or `values`.
struct Body<'a, 'w> {
    walk: &'a mut Walk<'w>,
    heading: &'a Heading,
    key: Key,
}

impl<'de> DeserializeSeed<'de> for Body<'_, '_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, json: D) -> Result<(), D::Error> {
        match self.heading.of_interest() {
            None => IgnoredAny::deserialize(json).map(drop),
            Some((kind, address)) if self.key == Key::Instances => {
                Part { walk: self.walk, place: Place::Instances(kind, &address) }.deserialize(json)
            }
            Some((kind, address)) => self.walk.declare(kind, &address, Attributes::deserialize(json)?),
        }
    }
}

impl<'de> DeserializeSeed<'de> for Part<'_, '_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, json: D) -> Result<(), D::Error> {
        json.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Part<'_, '_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a part of a state")
    }

    fn visit_unit<E>(self) -> Result<(), E> {
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        let Self { walk, place } = self;
        match place {
            Place::Document => return Err(de::Error::custom("a list")),
            Place::Module | Place::Resource => while items.next_element_seed(Part { walk, place })?.is_some() {},
            Place::Instances(kind, address) => {
                while let Some(PulledInstance { index_key, attributes }) = items.next_element()? {
                    let index = index_key.map(|key| format!("[{key}]")).unwrap_or_default();
                    walk.declare(kind, &format!("{address}{index}"), attributes)?;
                }
            }
        }
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, fields: A) -> Result<(), A::Error> {
        match self.place {
            Place::Document | Place::Module => self.visit_module(fields),
            Place::Resource => self.visit_resource(fields),
            Place::Instances(..) => Err(de::Error::custom("an object")),
        }
    }
}

impl Part<'_, '_> {
    fn visit_module<'de, A: MapAccess<'de>>(self, mut fields: A) -> Result<(), A::Error> {
        let (walk, is_the_document) = (self.walk, matches!(self.place, Place::Document));
        while let Some(key) = fields.next_key::<Key>()? {
            if is_the_document && !walk.signs.contains(&key) {
                walk.signs.push(key);
            }
            match key {
                Key::Version if is_the_document => walk.version = Some(fields.next_value()?),
                Key::Resources => fields.next_value_seed(Part { walk, place: Place::Resource })?,
                Key::Values | Key::RootModule | Key::ChildModules => {
                    fields.next_value_seed(Part { walk, place: Place::Module })?;
                }
                _ => drop(fields.next_value::<IgnoredAny>()?),
            }
        }
        Ok(())
    }

    fn visit_resource<'de, A: MapAccess<'de>>(self, mut fields: A) -> Result<(), A::Error> {
        let (walk, mut heading, mut early_body) = (self.walk, Heading::default(), None);
        while let Some(key) = fields.next_key::<Key>()? {
            match key {
                Key::Address => heading.address = fields.next_value()?,
                Key::Module => heading.module = fields.next_value()?,
                Key::Mode => heading.mode = fields.next_value()?,
                Key::Type => heading.kind = fields.next_value()?,
                Key::Name => heading.name = fields.next_value()?,
                Key::Instances | Key::Values if heading.is_complete() => {
                    fields.next_value_seed(Body { walk, heading: &heading, key })?;
                }
                // Terraform writes the heading first, but a tool may have sorted the keys.
                Key::Instances | Key::Values => early_body = Some((key, fields.next_value::<Value>()?)),
                _ => drop(fields.next_value::<IgnoredAny>()?),
            }
        }
        let Some((key, body)) = early_body else { return Ok(()) };
        Body { walk, heading: &heading, key }.deserialize(body).map_err(de::Error::custom)
    }
}
