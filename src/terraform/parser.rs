//! Parses a state in either format as a stream, so that neither the file nor its secrets are ever held in memory.
//!
//! `terraform state pull` has `resources[].instances[].attributes`. `terraform show -json` has
//! `values.root_module.resources[].values`, and the same under `child_modules[]` at any depth.

use std::fmt;
use std::io::Read;

use serde::Deserialize;
use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::Value;

use super::declared::Declared;
use super::resources::{Attributes, Instance, MissingAttribute, ResourceType};
use crate::model::text;

/// The JSON keys that matter outside a resource's attributes.
#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Key {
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

/// Adds the resources of one document to `declared`, and records what is needed to say whether it was a state.
pub struct Parser<'a> {
    declared: &'a mut Declared,
    pub top_level_keys: Vec<Key>,
    pub version: Option<u64>,
    /// The message about a resource that stopped the parsing. It is kept apart from serde's error, which is never
    /// shown.
    pub resource_error: Option<String>,
}

impl<'a> Parser<'a> {
    pub fn new(declared: &'a mut Declared) -> Self {
        Self { declared, top_level_keys: Vec::new(), version: None, resource_error: None }
    }

    pub fn parse(&mut self, text: impl Read) -> serde_json::Result<()> {
        let mut json = serde_json::Deserializer::from_reader(text);
        self.visitor(Node::Document).deserialize(&mut json)?;
        json.end()
    }

    /// Returns a visitor that reads the next JSON value as `node`.
    fn visitor<'v>(&'v mut self, node: Node<'v>) -> NodeVisitor<'v, 'a> {
        NodeVisitor { parser: self, node }
    }

    fn read_document<'de, A: MapAccess<'de>>(&mut self, mut fields: A) -> Result<(), A::Error> {
        while let Some(key) = fields.next_key::<Key>()? {
            if !self.top_level_keys.contains(&key) {
                self.top_level_keys.push(key);
            }
            if key == Key::Version {
                self.version = Some(fields.next_value()?);
            } else {
                self.read_module_field(key, &mut fields)?;
            }
        }
        Ok(())
    }

    fn read_module<'de, A: MapAccess<'de>>(&mut self, mut fields: A) -> Result<(), A::Error> {
        while let Some(key) = fields.next_key::<Key>()? {
            self.read_module_field(key, &mut fields)?;
        }
        Ok(())
    }

    fn read_module_field<'de, A: MapAccess<'de>>(&mut self, key: Key, fields: &mut A) -> Result<(), A::Error> {
        match key {
            Key::Resources => fields.next_value_seed(self.visitor(Node::Resource)),
            Key::Values | Key::RootModule | Key::ChildModules => fields.next_value_seed(self.visitor(Node::Module)),
            _ => skip_value(fields),
        }
    }

    fn read_resource<'de, A: MapAccess<'de>>(&mut self, mut fields: A) -> Result<(), A::Error> {
        let mut header = ResourceHeader::default();
        let mut buffered_body = None;
        while let Some(key) = fields.next_key::<Key>()? {
            match key {
                Key::Address => header.address = fields.next_value()?,
                Key::Module => header.module = fields.next_value()?,
                Key::Mode => header.mode = fields.next_value()?,
                Key::Type => header.type_name = fields.next_value()?,
                Key::Name => header.name = fields.next_value()?,
                Key::Instances | Key::Values if header.is_complete() => {
                    fields.next_value_seed(ResourceBody { parser: self, header: &header, key })?;
                }
                // Terraform writes the header first, but a tool may have sorted the keys. The body then has to wait.
                Key::Instances | Key::Values => buffered_body = Some((key, fields.next_value::<Value>()?)),
                _ => skip_value(&mut fields)?,
            }
        }

        let Some((key, body)) = buffered_body else { return Ok(()) };
        ResourceBody { parser: self, header: &header, key }.deserialize(body).map_err(de::Error::custom)
    }

    fn read_instances<'de, A: SeqAccess<'de>>(
        &mut self,
        resource: &AccessResource,
        mut instances: A,
    ) -> Result<(), A::Error> {
        while let Some(PulledInstance { index_key, attributes }) = instances.next_element()? {
            let address = match index_key {
                Some(index) => format!("{}[{index}]", resource.address),
                None => resource.address.clone(),
            };
            self.declare(resource.resource_type, &address, attributes)?;
        }
        Ok(())
    }

    fn declare<E: de::Error>(
        &mut self,
        resource_type: ResourceType,
        address: &str,
        attributes: Attributes,
    ) -> Result<(), E> {
        let instance = Instance::new(address, attributes);
        if let Err(MissingAttribute(name)) = instance.declare(resource_type, self.declared) {
            let address = text::clip(address, 200);
            self.resource_error =
                Some(format!("{address} has no `{name}`. Export the state again, and keep that attribute"));
            return Err(E::custom("see `resource_error`"));
        }
        Ok(())
    }
}

fn skip_value<'de, A: MapAccess<'de>>(fields: &mut A) -> Result<(), A::Error> {
    fields.next_value::<IgnoredAny>()?;
    Ok(())
}

/// The fields that identify a resource, as opposed to its attributes.
#[derive(Default)]
struct ResourceHeader {
    address: Option<String>,
    module: Option<String>,
    mode: Option<String>,
    type_name: Option<String>,
    name: Option<String>,
}

/// A resource that declares access.
struct AccessResource {
    resource_type: ResourceType,
    address: String,
}

impl ResourceHeader {
    fn is_complete(&self) -> bool {
        self.mode.is_some() && self.type_name.is_some() && (self.name.is_some() || self.address.is_some())
    }

    /// Returns None for a data source, and for a type that declares no access.
    fn access_resource(&self) -> Option<AccessResource> {
        if self.mode.as_deref() == Some("data") {
            return None;
        }
        let resource_type = ResourceType::parse(self.type_name.as_deref()?)?;
        Some(AccessResource { resource_type, address: self.full_address() })
    }

    /// `terraform show -json` gives the address, while `terraform state pull` gives only its parts.
    fn full_address(&self) -> String {
        if let Some(address) = &self.address {
            return address.clone();
        }
        let parts = [&self.module, &self.type_name, &self.name];
        let present_parts: Vec<&str> = parts.into_iter().filter_map(Option::as_deref).collect();
        present_parts.join(".")
    }
}

/// An item of `instances` in the output of `terraform state pull`.
#[derive(Deserialize)]
struct PulledInstance {
    /// The key of `count` or `for_each`.
    index_key: Option<Value>,
    #[serde(default)]
    attributes: Attributes,
}

/// Reads a resource's `instances` or `values`. `key` says which of the two it is.
struct ResourceBody<'v, 'a> {
    parser: &'v mut Parser<'a>,
    header: &'v ResourceHeader,
    key: Key,
}

impl<'de> DeserializeSeed<'de> for ResourceBody<'_, '_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, json: D) -> Result<(), D::Error> {
        let Some(resource) = self.header.access_resource() else {
            IgnoredAny::deserialize(json)?;
            return Ok(());
        };
        if self.key == Key::Instances {
            return self.parser.visitor(Node::Instances(&resource)).deserialize(json);
        }
        let attributes = Attributes::deserialize(json)?;
        self.parser.declare(resource.resource_type, &resource.address, attributes)
    }
}

/// What a JSON value is expected to be, given where it is in the document.
#[derive(Clone, Copy)]
enum Node<'v> {
    Document,
    /// A module, a list of modules, or the object that holds the root module.
    Module,
    /// A resource, or a list of resources.
    Resource,
    /// The list of a resource's instances.
    Instances(&'v AccessResource),
}

/// Passes one JSON value to the parser's method for that kind of node. A null is accepted anywhere, and is ignored.
struct NodeVisitor<'v, 'a> {
    parser: &'v mut Parser<'a>,
    node: Node<'v>,
}

impl<'de> DeserializeSeed<'de> for NodeVisitor<'_, '_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, json: D) -> Result<(), D::Error> {
        json.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for NodeVisitor<'_, '_> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a part of a state")
    }

    fn visit_unit<E>(self) -> Result<(), E> {
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        match self.node {
            Node::Document => Err(de::Error::custom("a list")),
            Node::Module | Node::Resource => {
                while items.next_element_seed(self.parser.visitor(self.node))?.is_some() {}
                Ok(())
            }
            Node::Instances(resource) => self.parser.read_instances(resource, items),
        }
    }

    fn visit_map<A: MapAccess<'de>>(self, fields: A) -> Result<(), A::Error> {
        match self.node {
            Node::Document => self.parser.read_document(fields),
            Node::Module => self.parser.read_module(fields),
            Node::Resource => self.parser.read_resource(fields),
            Node::Instances(_) => Err(de::Error::custom("an object")),
        }
    }
}
