//! Finds the paths that a file mentions.
//!
//! It reads tokens, and so sees the paths inside macros, and none inside comments or strings.

use proc_macro2::{Delimiter, Group, Spacing, TokenStream, TokenTree};

pub struct Mention {
    /// The module that has the path. Both this and `to` start below the crate's root.
    pub from: Vec<String>,
    /// What it names. Any path that starts with neither `crate` nor `super` is taken to be below `from`.
    pub to: Vec<String>,
    /// The name that it gets, if it is in a `use`.
    pub imported_as: Option<String>,
}

pub fn mentions(text: &str, module: &[String]) -> Vec<Mention> {
    let mut found = Vec::new();
    scan(&Vec::from_iter(text.parse::<TokenStream>().unwrap()), module, &mut found);
    found
}

fn inside(group: &Group) -> Vec<TokenTree> {
    Vec::from_iter(group.stream())
}

fn scan(mut rest: &[TokenTree], module: &[String], found: &mut Vec<Mention>) {
    loop {
        rest = match rest {
            [] => return,
            [TokenTree::Ident(word), TokenTree::Ident(name), body, rest @ ..] if word == "mod" => {
                if let TokenTree::Group(body) = body {
                    scan(&inside(body), &[module, &[name.to_string()]].concat(), found);
                }
                rest
            }
            // The name of a variant is no path, though its fields have some.
            [TokenTree::Ident(word), _, TokenTree::Group(body), rest @ ..] if word == "enum" => {
                for variant in inside(body).split(|it| is_punct(it, ',')) {
                    let name = variant.iter().position(|it| matches!(it, TokenTree::Ident(_)));
                    scan(&variant[name.map_or(0, |at| at + 1)..], module, found);
                }
                rest
            }
            [TokenTree::Ident(word), rest @ ..] if word == "use" => {
                import(rest, module.to_vec(), module, found)
            }
            [TokenTree::Ident(_), ..] => {
                let mut to = module.to_vec();
                let after = follow(rest, &mut to);
                // A single word in lower case is a keyword or a variable, as in `pub(crate)`.
                let is_word = after.len() + 1 == rest.len()
                    && !rest[0].to_string().starts_with(char::is_uppercase);
                if !is_word {
                    found.push(Mention { from: module.to_vec(), to, imported_as: None });
                }
                after
            }
            [TokenTree::Group(group), rest @ ..] => {
                scan(&inside(group), module, found);
                rest
            }
            [_, rest @ ..] => rest,
        };
    }
}

/// Reads one tree of a `use`, which starts at `to`. Returns the tokens after it.
fn import<'a>(
    tokens: &'a [TokenTree],
    mut to: Vec<String>,
    module: &[String],
    found: &mut Vec<Mention>,
) -> &'a [TokenTree] {
    let (imported_as, rest) = match follow(tokens, &mut to) {
        [TokenTree::Group(group), rest @ ..] if group.delimiter() == Delimiter::Brace => {
            for tree in inside(group).split(|it| is_punct(it, ',')).filter(|it| !it.is_empty()) {
                import(tree, to.clone(), module, found);
            }
            return rest;
        }
        [TokenTree::Ident(word), name, rest @ ..] if word == "as" => (name.to_string(), rest),
        rest => (to.last().cloned().unwrap_or_default(), rest),
    };
    found.push(Mention { from: module.to_vec(), to, imported_as: Some(imported_as) });
    rest
}

/// Moves `to` along the names of a path. Returns the tokens after them.
fn follow<'a>(mut tokens: &'a [TokenTree], to: &mut Vec<String>) -> &'a [TokenTree] {
    while let [TokenTree::Ident(name), rest @ ..] = tokens {
        match name.to_string().as_str() {
            "crate" => to.clear(),
            "super" => drop(to.pop()),
            "self" => {}
            name => to.push(name.to_owned()),
        }
        match rest {
            [first @ TokenTree::Punct(it), second, rest @ ..]
                if is_punct(first, ':')
                    && it.spacing() == Spacing::Joint
                    && is_punct(second, ':') =>
            {
                tokens = rest;
            }
            _ => return rest,
        }
    }
    tokens
}

fn is_punct(token: &TokenTree, wanted: char) -> bool {
    matches!(token, TokenTree::Punct(it) if it.as_char() == wanted)
}
