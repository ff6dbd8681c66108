//! The `hosts` section: who may attach what, and the secrets that they prove it with.

use std::collections::HashSet;
use std::fmt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use remora_iscsi::Credentials;
use remora_nvmf::{Key, Keys};
use serde::Deserialize;

use super::limits::MAX_HOSTS;
use super::lists::{names, unique};
use super::mistake::Mistake;
use super::sections::Volume;
use super::yaml::{self, At, read_bounded};

const MAX_SECRET_BYTES: usize = 255;
/// Both NVMe and iSCSI set this bound on a name.
const MAX_QUALIFIED_NAME_BYTES: usize = 223;
/// RFC 7143, section 9.2.1, asks for 96 bits on a link that is not encrypted.
const STRONG_CHAP_BYTES: usize = 12;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Host {
    pub name: At<String>,
    pub nqn: Option<At<String>>,
    pub iqn: Option<At<String>>,
    #[serde(default)]
    volumes: Vec<At<String>>,
    #[serde(default)]
    read_only: Vec<At<String>>,
    #[serde(default, deserialize_with = "yaml::present")]
    dhchap: Option<Dhchap>,
    #[serde(default, deserialize_with = "yaml::present")]
    chap: Option<Chap>,
    /// What `dhchap` comes to.
    #[serde(skip)]
    pub nvme_keys: Option<Keys>,
    /// What `chap` comes to.
    #[serde(skip)]
    pub iscsi_secrets: Option<remora_iscsi::Chap>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct Dhchap {
    secret: Option<At<Secret>>,
    secret_file: Option<At<PathBuf>>,
    controller_secret: Option<At<Secret>>,
    controller_secret_file: Option<At<PathBuf>>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct Chap {
    user: Option<String>,
    secret: Option<At<Secret>>,
    secret_file: Option<At<PathBuf>>,
    target_user: Option<String>,
    target_secret: Option<At<Secret>>,
    target_secret_file: Option<At<PathBuf>>,
}

#[derive(Clone, PartialEq, Deserialize)]
struct Secret(String);

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("(secret)")
    }
}

impl Host {
    /// Each of its volumes, and whether it may only read it. `read_only` wins over `volumes`.
    pub fn grants(&self) -> impl Iterator<Item = (&At<String>, bool)> {
        let read_only: HashSet<&str> = self.read_only.iter().map(|name| name.as_str()).collect();
        let writable = self.volumes.iter().filter(move |name| !read_only.contains(name.as_str()));
        writable.map(|name| (name, false)).chain(self.read_only.iter().map(|name| (name, true)))
    }

    fn check(&mut self, reader: &mut SecretReader) -> Result<(), Mistake> {
        if self.nqn.is_none() && self.iqn.is_none() {
            return Err(self.name.mistake("the host needs an `nqn`, an `iqn` or both"));
        }
        if let Some(nqn) = &self.nqn {
            check_qualified_name(nqn, &["nqn."], "/etc/nvme/hostnqn")?;
        }
        if let Some(iqn) = &mut self.iqn {
            iqn.value.make_ascii_lowercase();
            check_qualified_name(iqn, &["iqn.", "eui.", "naa."], "/etc/iscsi/initiatorname.iscsi")?;
        }
        names("volume", self.volumes.iter())?;
        names("volume", self.read_only.iter())?;
        self.nvme_keys = self.dhchap.as_ref().map(|it| it.read(self, reader)).transpose()?;
        self.iscsi_secrets = self.chap.as_ref().map(|it| it.read(self, reader)).transpose()?;
        Ok(())
    }
}

fn check_qualified_name(name: &At<String>, starts: &[&str], source: &str) -> Result<(), Mistake> {
    let is_name = starts.iter().any(|start| name.starts_with(start))
        && name.len() <= MAX_QUALIFIED_NAME_BYTES
        && !name.contains(char::is_control);
    is_name.then_some(()).ok_or_else(|| {
        name.mistake(format!(
            "the name must start with `{}` and have at most {MAX_QUALIFIED_NAME_BYTES} bytes: \
             copy it from {source} on the host",
            starts[0]
        ))
    })
}

impl Dhchap {
    fn read(&self, host: &Host, reader: &mut SecretReader) -> Result<Keys, Mistake> {
        let key = |text: At<Secret>| text.0.parse::<Key>().map_err(|why| text.mistake(why));
        let own = reader.read(&self.secret, &self.secret_file)?.filter(|_| host.nqn.is_some());
        let lacking =
            || host.name.mistake("`dhchap` needs an `nqn`, and `secret` or `secret_file`");
        let controller = reader.read(&self.controller_secret, &self.controller_secret_file)?;
        let own = own.ok_or_else(lacking)?;
        check_different(&own, controller.as_ref())?;
        Ok(Keys { host: key(own)?, controller: controller.map(key).transpose()? })
    }
}

impl Chap {
    fn read(&self, host: &Host, reader: &mut SecretReader) -> Result<remora_iscsi::Chap, Mistake> {
        let own = reader.read(&self.secret, &self.secret_file)?;
        let lacking = || host.name.mistake("`chap` needs an `iqn`, and `secret` or `secret_file`");
        let (own, iqn) = own.zip(host.iqn.as_ref()).ok_or_else(lacking)?;
        let target = reader.read(&self.target_secret, &self.target_secret_file)?;
        check_different(&own, target.as_ref())?;
        if self.target_user.is_some() && target.is_none() {
            return Err(host.name.mistake("`target_user` needs `target_secret` or its file"));
        }
        let mut credentials = |user: &Option<String>, default: &str, secret: At<Secret>| {
            if secret.0.len() < STRONG_CHAP_BYTES {
                let advice = format!("use {STRONG_CHAP_BYTES} or more random characters");
                reader
                    .warnings
                    .push(secret.mistake(format!("the secret is easy to guess: {advice}")));
            }
            let user = user.as_deref().unwrap_or(default).to_owned();
            Credentials { user, secret: secret.value.0.into_bytes() }
        };
        Ok(remora_iscsi::Chap {
            host: credentials(&self.user, iqn, own),
            target: target.map(|secret| credentials(&self.target_user, "remora", secret)),
        })
    }
}

/// With one secret for both, a stranger could have the appliance answer its own challenge.
fn check_different(own: &At<Secret>, ours: Option<&At<Secret>>) -> Result<(), Mistake> {
    match ours.filter(|ours| *ours == own) {
        Some(ours) => Err(ours.mistake("the two directions need different secrets: change one")),
        None => Ok(()),
    }
}

struct SecretReader {
    folder: PathBuf,
    /// The configuration file, until an inline secret has had its mode checked.
    unchecked_file: Option<PathBuf>,
    warnings: Vec<Mistake>,
}

impl SecretReader {
    fn read(
        &mut self,
        inline: &Option<At<Secret>>,
        file: &Option<At<PathBuf>>,
    ) -> Result<Option<At<Secret>>, Mistake> {
        let (secret, source) = match (inline, file) {
            (None, None) => return Ok(None),
            (Some(_), Some(file)) => {
                return Err(file.mistake("give a secret or its file, not both"));
            }
            (Some(secret), None) => (secret.clone(), self.unchecked_file.take()),
            (None, Some(file)) => {
                let path = self.folder.join(&file.value);
                let cannot = |why| file.mistake(format!("cannot read the secret's file: {why}"));
                (At { value: read_secret(&path).map_err(cannot)?, line: file.line }, Some(path))
            }
        };
        if !(1..=MAX_SECRET_BYTES).contains(&secret.0.len()) || secret.0.contains('\n') {
            let message = format!("a secret is one line of 1 to {MAX_SECRET_BYTES} bytes");
            return Err(secret.mistake(message));
        }
        if let Some(path) = source.filter(|path| everyone_can_read(path)) {
            let message = format!("everyone can read this secret: chmod o-r {}", path.display());
            self.warnings.push(secret.mistake(message));
        }
        Ok(Some(secret))
    }
}

fn read_secret(path: &Path) -> Result<Secret, String> {
    let bytes = read_bounded(path, 4 * MAX_SECRET_BYTES).map_err(|error| error.to_string())?;
    let text = yaml::decode(&bytes).map_err(|mistake| mistake.message)?;
    Ok(Secret(text.trim_end_matches(['\r', '\n']).to_owned()))
}

fn everyone_can_read(path: &Path) -> bool {
    path.metadata().is_ok_and(|found| found.permissions().mode() & 0o004 != 0)
}

/// Checks the hosts of the configuration at `file`, and reads their secrets. Returns warnings.
pub(super) fn check_all(
    hosts: &mut [Host],
    volumes: &[Volume],
    file: &Path,
    folder: PathBuf,
) -> Result<Vec<Mistake>, Mistake> {
    if let Some(host) = hosts.get(MAX_HOSTS) {
        return Err(host.name.mistake(format!("a node has at most {MAX_HOSTS} hosts")));
    }
    names("host", hosts.iter().map(|host| &host.name))?;
    let mut reader = SecretReader { folder, unchecked_file: Some(file.into()), warnings: vec![] };
    hosts.iter_mut().try_for_each(|host| host.check(&mut reader))?;
    unique("nqn", hosts.iter().filter_map(|host| host.nqn.as_ref()))?;
    unique("iqn", hosts.iter().filter_map(|host| host.iqn.as_ref()))?;

    let mut warnings = reader.warnings;
    let listed: HashSet<&str> = volumes.iter().map(|it| it.name.as_str()).collect();
    for host in hosts.iter() {
        let unlisted = host.grants().filter(|(name, _)| !listed.contains(name.as_str()));
        warnings.extend(unlisted.map(|(name, _)| {
            name.mistake(format!("{} is not under `volumes`: is it made by command?", **name))
        }));
        let is_open_to =
            |name: &Option<At<String>>, has_secret: bool| name.is_some() && !has_secret;
        if (host.chap.is_some() && is_open_to(&host.nqn, host.dhchap.is_some()))
            || (host.dhchap.is_some() && is_open_to(&host.iqn, host.chap.is_some()))
        {
            let message = "only one of the host's protocols needs a secret: give it both";
            warnings.push(host.name.mistake(message));
        }
    }
    Ok(warnings)
}
