//! Keeps keys and signatures out of messages.

/// What an error says, up to where a signature, or what was signed, could begin.
///
/// A refusal's body can repeat the whole request, so only its `Code` and `Message` are kept. Any
/// text, those included, ends at the first word that belongs to a signed request.
pub(super) fn without_secrets(secrets: &[String], said: &str) -> String {
    const SIGNED: [&str; 9] = [
        "signature=",
        "signature:",
        "signature\"",
        "signatureprovided",
        "credential=",
        "authorization:",
        "aws4-hmac",
        "stringtosign",
        "security-token",
    ];
    let said = secrets.iter().fold(said.to_owned(), |text, it| text.replace(it, "<hidden>"));
    let cut = |text: &str| {
        let lower = text.to_ascii_lowercase();
        let end = SIGNED.iter().filter_map(|word| lower.find(word)).min().unwrap_or(text.len());
        Vec::from_iter(text[..end].split_whitespace()).join(" ")
    };
    let is_markup = |&(at, _): &(usize, &str)| !said[at..].starts_with("<hidden>");
    let markup = |from: usize| {
        said.match_indices('<').filter(is_markup).map(|(at, _)| at).find(|&at| at >= from)
    };
    let element = |name: &str| {
        let tag = said.find(&format!("<{name}"))?;
        let start = tag + said[tag..].find('>')? + 1;
        Some(cut(&said[start..markup(start).unwrap_or(said.len())]))
    };
    let request = cut(&said[..markup(0).unwrap_or(said.len())]);
    let request = request.trim_end_matches([' ', ':']);
    match element("Message").or_else(|| element("Code")) {
        Some(message) => format!("{message} ({request})"),
        None => request.to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::without_secrets;

    #[test]
    fn an_error_ends_before_anything_that_could_hold_a_signature() {
        let signed = "<StringToSign>AWS4-HMAC-SHA256 x</StringToSign><SignatureProvided>f00d";
        for (said, shown) in [
            (format!("PUT: 403: <E><Message>no KEY</Message>{signed}"), "no <hidden> (PUT: 403)"),
            (format!("PUT: <E><Message lang=\"en\">no</Message>{signed}"), "no (PUT)"),
            (format!("PUT: <E>{signed}</SignatureProvided><Message>no</Message>"), "no (PUT)"),
            (format!("PUT: <E><Code>Denied</Code>{signed}"), "Denied (PUT)"),
            (format!("PUT: <html>{signed}"), "PUT"),
            ("PUT: <E><Message>bad Signature=f00d</Message>".to_owned(), "bad (PUT)"),
            ("PUT: you sent Authorization: AWS4 f00d".to_owned(), "PUT: you sent"),
            ("GET /b?X-Amz-Signature=f00d failed".to_owned(), "GET /b?X-Amz-"),
            ("PUT: {\"signature\": \"f00d\"}".to_owned(), "PUT: {\""),
            ("PUT:\n connection refused".to_owned(), "PUT: connection refused"),
        ] {
            assert_eq!(without_secrets(&["KEY".to_owned()], &said), shown);
        }
    }
}
