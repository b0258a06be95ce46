//! Signs record sets (RFC 4034), and keeps the signatures.

use std::hash::Hasher;
use std::time::Duration;

use anyhow::Context;
use data_encoding::HEXUPPER;
use hickory_proto::dnssec::crypto::EcdsaSigningKey;
use hickory_proto::dnssec::{PublicKey, SigningKey};
use parking_lot::Mutex;
use ring::digest::{SHA256, digest};
use siphasher::sip128::{Hasher128, SipHasher13};
use smallvec::SmallVec;

use super::keys::KeyFile;
use crate::config::Config;
use crate::matching::Rate;
use crate::recent::Recent;
use crate::zone::{Name, Type, canonical};

const ALGORITHM: u8 = 13;
/// A zone key and a secure entry point, for protocol 3.
const KEY_HEAD: [u8; 4] = [1, 1, 3, ALGORITHM];
const SHA_256: u8 = 2;
const DAY: u32 = 86_400;
/// A signature is made anew after a day, and holds for a week more. It starts early, for slow clocks.
const VALID_FOR: u32 = 8 * DAY;
const BACKDATED_BY: u32 = 3 * 3600;
const SHARDS: usize = 64;
const MAX_KEPT: usize = 1 << 19;
const MAX_KEPT_FOR_STRANGERS: usize = 1 << 16;

type Signatures = Box<[Mutex<Recent<u128, Signature>>]>;
pub type Rrsig = SmallVec<[u8; 128]>;

pub struct Signer {
    /// The first signs all, and the others only the DNSKEY set.
    keys: Vec<Key>,
    hasher: SipHasher13,
    /// For listed names, and apart from those for names that anybody can make up.
    kept: [Signatures; 2],
    budget: Rate,
    /// For [`Charge::Unproven`] and [`Charge::Proven`], as [`Rate::spend`] keeps it.
    rested: [Mutex<Duration>; 2],
}

struct Key {
    private: EcdsaSigningKey,
    dnskey: Vec<u8>,
    tag: u16,
}

#[derive(Clone, Copy)]
struct Signature {
    made: u32,
    bytes: [u8; 64],
}

/// Which budget a new signature comes out of. The times are those since the start.
#[derive(Clone, Copy)]
pub enum Charge {
    /// None: the zone has only so many such sets.
    Listed,
    /// The sender's address may be forged.
    Unproven(Duration),
    Proven(Duration),
}

pub struct OverBudget;

impl Signer {
    pub fn load(config: &Config) -> anyhow::Result<Self> {
        let settings = config.dns.dnssec.as_ref().context("`dnssec` is off")?;
        let keys = KeyFile::of(config, &settings.keys)?
            .keys()
            .with_context(|| format!("cannot use {}", settings.keys.display()))?;
        let key = |private: EcdsaSigningKey| {
            let dnskey = [&KEY_HEAD, private.to_public_key()?.public_bytes()].concat();
            let sum: u32 =
                dnskey.as_chunks().0.iter().map(|pair| u32::from(u16::from_be_bytes(*pair))).sum();
            anyhow::Ok(Key { private, dnskey, tag: (sum + (sum >> 16)) as u16 })
        };
        Ok(Self {
            keys: keys.into_iter().map(key).collect::<Result<_, _>>()?,
            hasher: SipHasher13::new_with_keys(fastrand::u64(..), fastrand::u64(..)),
            kept: [MAX_KEPT, MAX_KEPT_FOR_STRANGERS]
                .map(|most| (0..SHARDS).map(|_| Recent::new(most / SHARDS).into()).collect()),
            budget: Rate { requests: settings.budget, per: Duration::from_secs(1) },
            rested: Default::default(),
        })
    }

    /// The tags of its keys, the one that signs first.
    pub fn tags(&self) -> Vec<u16> {
        self.keys.iter().map(|key| key.tag).collect()
    }

    /// The records that it adds to the top of a zone. Empty for other types.
    pub fn records(&self, origin: &Name, kind: Type) -> Vec<Vec<u8>> {
        match kind {
            Type::DNSKEY => self.keys.iter().map(|key| key.dnskey.clone()).collect(),
            Type::CDNSKEY => vec![self.keys[0].dnskey.clone()],
            Type::CDS => vec![self.keys[0].ds(origin)],
            _ => Vec::new(),
        }
    }

    pub fn ds(&self, origin: &Name) -> Vec<u8> {
        self.keys[0].ds(origin)
    }

    /// As a zone file has it.
    pub fn ds_text(&self, origin: &Name) -> String {
        format!(
            "{} {ALGORITHM} {SHA_256} {}",
            self.keys[0].tag,
            HEXUPPER.encode(&self.keys[0].ds(origin)[4..])
        )
    }

    /// The data of the set's RRSIG records. `now` is in Unix seconds.
    pub fn sign(
        &self,
        origin: &Name,
        (owner, kind, ttl): (&Name, Type, u32),
        records: impl Iterator<Item = impl AsRef<[u8]>>,
        now: u32,
        charge: Charge,
    ) -> Result<SmallVec<[Rrsig; 1]>, OverBudget> {
        let mut records: SmallVec<[SmallVec<[u8; 16]>; 8]> =
            records.map(|data| SmallVec::from_slice(data.as_ref())).collect();
        records.iter_mut().for_each(|data| canonical(kind, data));
        records.sort_unstable();
        records.dedup();
        let (owner, mut hasher) = (owner.to_lowercase(), self.hasher);
        let head = [&kind.0.to_be_bytes()[..], &[0, 1], &ttl.to_be_bytes()];
        let parts = |data: &[u8], add: &mut dyn FnMut(&[u8])| {
            [owner.wire()]
                .into_iter()
                .chain(head)
                .chain([&(data.len() as u16).to_be_bytes()[..], data])
                .for_each(add);
        };
        hasher.write(origin.wire());
        records.iter().for_each(|data| parts(data, &mut |part| hasher.write(part)));
        let labels = owner.labels().count() - usize::from(owner.wire().starts_with(b"\x01*"));
        let (set, signers) = (
            hasher.finish128().as_u128(),
            if matches!(kind, Type::DNSKEY | Type::CDS | Type::CDNSKEY) {
                self.keys.len()
            } else {
                1
            },
        );
        let sign = |(nth, key): (usize, &Key)| {
            let start = |made: u32| {
                let times = [ttl, made.wrapping_add(VALID_FOR), made.wrapping_sub(BACKDATED_BY)]
                    .map(u32::to_be_bytes);
                let mut data = Rrsig::new();
                [
                    head[0],
                    &[ALGORITHM, labels as u8],
                    times.as_flattened(),
                    &key.tag.to_be_bytes(),
                    origin.wire(),
                ]
                .iter()
                .for_each(|part| data.extend_from_slice(part));
                data
            };
            let signature = self.kept_or(set ^ nth as u128, now, charge, || {
                let mut signed = start(now).to_vec();
                records
                    .iter()
                    .for_each(|data| parts(data, &mut |part| signed.extend_from_slice(part)));
                key.private.sign(&signed.as_slice().into()).ok()?.try_into().ok()
            })?;
            let mut data = start(signature.made);
            data.extend_from_slice(&signature.bytes);
            Ok(data)
        };
        self.keys[..signers].iter().enumerate().map(sign).collect()
    }

    fn kept_or(
        &self,
        id: u128,
        now: u32,
        charge: Charge,
        sign: impl FnOnce() -> Option<[u8; 64]>,
    ) -> Result<Signature, OverBudget> {
        let shard = &self.kept[usize::from(!matches!(charge, Charge::Listed))]
            [(id >> 64) as usize % SHARDS];
        if let Some(known) =
            shard.lock().get(&id).filter(|known| now.wrapping_sub(known.made) < DAY)
        {
            return Ok(*known);
        }
        if let Charge::Unproven(uptime) | Charge::Proven(uptime) = charge {
            let mut rested = self.rested[usize::from(matches!(charge, Charge::Proven(_)))].lock();
            *rested = self.budget.spend(*rested, uptime).or(Err(OverBudget))?;
        }
        let signature = Signature { made: now, bytes: sign().ok_or(OverBudget)? };
        shard.lock().insert(id, signature, 1);
        Ok(signature)
    }
}

impl Key {
    fn ds(&self, origin: &Name) -> Vec<u8> {
        [
            &self.tag.to_be_bytes()[..],
            &[ALGORITHM, SHA_256],
            digest(&SHA256, &[origin.wire(), &self.dnskey].concat()).as_ref(),
        ]
        .concat()
    }
}
