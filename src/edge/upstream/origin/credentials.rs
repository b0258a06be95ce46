//! A file of credentials in AWS's format. No error quotes it.

use anyhow::{Context, bail};
use aws_credential_types::Credentials;

use crate::config::S3;
use crate::text;

const MAX_FILE_BYTES: u64 = 1 << 20;

pub fn load(S3 { credentials_file, profile, .. }: &S3) -> anyhow::Result<Credentials> {
    let read = || parse(&text::read(credentials_file, MAX_FILE_BYTES)?, profile);
    read()
        .with_context(|| format!("cannot use the S3 credentials in {}", credentials_file.display()))
}

fn parse(text: &str, profile: &str) -> anyhow::Result<Credentials> {
    // Keys before any section are taken as the default's.
    let (mut is_wanted, mut found) = (profile == "default", [None; 3]);
    for (line, number) in text.lines().map(str::trim).zip(1..) {
        if line.is_empty() || line.starts_with(['#', ';']) {
            continue;
        }
        if let Some((section, _)) = line.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
            let section = section.trim();
            is_wanted = section
                .strip_prefix("profile ")
                .unwrap_or(section)
                .trim()
                .eq_ignore_ascii_case(profile);
            continue;
        }
        let Some((key, value)) = line.split_once('=') else {
            bail!("line {number} is not `key = value`")
        };
        let keys = ["aws_access_key_id", "aws_secret_access_key", "aws_session_token"];
        if let Some(at) =
            keys.iter().position(|it| is_wanted && it.eq_ignore_ascii_case(key.trim()))
        {
            let value =
                value.split_whitespace().next().unwrap_or_default().trim_matches(['"', '\'']);
            if !value.bytes().all(|byte| byte.is_ascii_graphic()) {
                bail!("line {number} has characters that no key has; copy it again");
            }
            found[at] = Some(value).filter(|value| !value.is_empty());
        }
    }
    let [Some(id), Some(secret), token] = found else {
        bail!(
            "write `aws_access_key_id = ...` and `aws_secret_access_key = ...` under [{profile}]"
        );
    };
    Ok(Credentials::new(id, secret, token.map(Into::into), None, "file"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_profile_is_read_as_people_write_it_and_no_error_shows_a_key() {
        let text = "# keys\n[default]\naws_access_key_id=A\n[Profile2]\n[profile cdn] ; ours\nAWS_ACCESS_KEY_ID = B # new\naws_secret_access_key = \"s/+=\"\naws_session_token=t\n";
        let read = parse(text, "CDN").unwrap();
        assert_eq!(
            (read.access_key_id(), read.secret_access_key(), read.session_token()),
            ("B", "s/+=", Some("t"))
        );
        assert!(parse(text, "default").unwrap_err().to_string().contains("under [default]"));
        assert_eq!(
            parse("\nhunter2", "default").unwrap_err().to_string(),
            "line 2 is not `key = value`"
        );
    }
}
