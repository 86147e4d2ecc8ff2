//! The fields of the filter forms. Each one edits the query parameter `key`, and shows its current value in `params`.

use chrono::NaiveDate;
use maud::{Markup, html};

use super::params::Params;

pub fn search_field(label: &str, key: &str, placeholder: &str, params: &Params) -> Markup {
    html! {
        label {
            (label)
            input type="search" name=(key) value=[params.get(key)] placeholder=(placeholder);
        }
    }
}

pub fn date_field(label: &str, key: &str, params: &Params) -> Markup {
    let value = params.get(key);
    // The URL may hold a time or an age, which a browser would drop from a date input.
    let fits_date_input = value.is_none_or(|text| text.parse::<NaiveDate>().is_ok());
    let input_type = if fits_date_input { "date" } else { "text" };
    html! {
        label {
            (label)
            input type=(input_type) name=(key) value=[value];
        }
    }
}

pub fn checkbox(label: &str, key: &str, params: &Params) -> Markup {
    html! {
        label.check {
            input type="checkbox" name=(key) value="1" checked[params.has(key)];
            (label)
        }
    }
}

/// Returns a drop-down list. Its first option, `unset_label`, leaves the parameter empty.
pub fn select(label: &str, key: &str, unset_label: &str, options: &[&str], params: &Params) -> Markup {
    let selected = params.get(key);
    let mut options = options.to_vec();
    // A value from the URL is added to the list, so that submitting the form keeps it.
    if let Some(selected) = selected
        && !options.contains(&selected)
    {
        options.push(selected);
    }

    html! {
        label {
            (label)
            select name=(key) {
                option value="" { (unset_label) }
                @for option in options {
                    option selected[selected == Some(option)] { (option) }
                }
            }
        }
    }
}
