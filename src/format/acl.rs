//! POSIX ACLs. They are kept among a file's extended attributes, in the form that Linux gives them.
//!
//! The permission bits of the record stand for the owner's entry, the mask and the others' entry of
//! an access ACL. So `chmod` has nothing to keep in step.

use super::record::Xattrs;

pub(crate) const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
pub(crate) const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";

const VERSION: [u8; 4] = 2_u32.to_le_bytes();
const OWNER: u16 = 0x01;
const USER: u16 = 0x02;
const OWNING_GROUP: u16 = 0x04;
const GROUP: u16 = 0x08;
const MASK: u16 = 0x10;
const OTHERS: u16 = 0x20;

#[derive(Clone, Copy)]
struct AclEntry {
    tag: u16,
    bits: u16,
    id: u32,
}

pub(crate) struct Acl(Vec<AclEntry>);

/// Whether an extended attribute is an ACL.
pub fn is_acl(name: &[u8]) -> bool {
    name == ACCESS_ACL || name == DEFAULT_ACL
}

impl Acl {
    /// It is `None` unless the bytes are a whole ACL.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (entries, []) = bytes.strip_prefix(&VERSION)?.as_chunks::<8>() else { return None };
        let entry = |it: &[u8; 8]| AclEntry {
            tag: u16::from_le_bytes([it[0], it[1]]),
            bits: u16::from_le_bytes([it[2], it[3]]),
            id: u32::from_le_bytes([it[4], it[5], it[6], it[7]]),
        };
        let acl = Self(entries.iter().map(entry).collect());
        let is_known =
            |it: &AclEntry| it.bits <= 0o7 && it.tag <= OTHERS && it.tag.is_power_of_two();
        let is_whole = [OWNER, OWNING_GROUP, OTHERS].iter().all(|tag| acl.with(*tag).count() == 1)
            && (acl.0.len() == 3 || acl.with(MASK).count() == 1);
        (is_whole && acl.0.iter().all(is_known)).then_some(acl)
    }

    /// A file's access ACL, if it has one beyond its permission bits.
    pub fn of(xattrs: &Xattrs, permissions: u16) -> Option<Self> {
        Some(Self::parse(xattrs.get(ACCESS_ACL)?)?.with_permissions(permissions))
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let entry = |it: &AclEntry| {
            [&it.tag.to_le_bytes()[..], &it.bits.to_le_bytes(), &it.id.to_le_bytes()].concat()
        };
        VERSION.into_iter().chain(self.0.iter().flat_map(entry)).collect()
    }

    fn with(&self, tag: u16) -> impl Iterator<Item = &AclEntry> {
        self.0.iter().filter(move |it| it.tag == tag)
    }

    /// Whether it says more than permission bits can.
    pub fn is_extended(&self) -> bool {
        self.0.len() > 3
    }

    /// The entries that the permission bits stand for, each with its place among those.
    fn shifts(&self) -> [(u16, u16); 3] {
        [(OWNER, 6), (if self.is_extended() { MASK } else { OWNING_GROUP }, 3), (OTHERS, 0)]
    }

    pub fn permissions(&self) -> u16 {
        self.shifts()
            .into_iter()
            .flat_map(|(tag, shift)| self.with(tag).map(move |it| it.bits << shift))
            .sum()
    }

    pub fn with_permissions(mut self, permissions: u16) -> Self {
        for (tag, shift) in self.shifts() {
            self.0
                .iter_mut()
                .filter(|it| it.tag == tag)
                .for_each(|it| it.bits = permissions >> shift & 0o7);
        }
        self
    }

    /// Whether it gives all of `wanted` to a user other than the owner.
    pub fn allows(
        &self,
        uid: u32,
        owning_group: u32,
        is_in: impl Fn(u32) -> bool,
        wanted: u16,
    ) -> bool {
        let gives = |it: &AclEntry| it.bits & wanted == wanted;
        let is_own_group = |it: &&AclEntry| {
            (it.tag == OWNING_GROUP && is_in(owning_group)) || (it.tag == GROUP && is_in(it.id))
        };
        let mut groups = self.0.iter().filter(is_own_group).peekable();
        match self.with(USER).find(|it| it.id == uid) {
            Some(own) => gives(own) && self.with(MASK).all(gives),
            None if groups.peek().is_some() => groups.any(gives) && self.with(MASK).all(gives),
            None => self.with(OTHERS).all(gives),
        }
    }
}
