//! The places where changes can be made: the live tree, and each open transaction.
//!
//! A transaction is a staged set over the commit at which it began. Every operation of the live tree
//! works in it, and its change sets go into the set instead of the catalog. It lives in memory but for
//! that set, so a restart rolls it back.
//!
//! This is the second layer of state. It owns the [`Ledger`], and dereferences to it.
//!
//! Invariants: an open transaction holds its base commit, and only one in [`Phase::Open`] can be changed.

mod edit;
mod quotas;
mod transactions;

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Deref, DerefMut};

use uuid::Uuid;

pub(crate) use self::edit::{Edit, Named};
use self::transactions::Transactions;
pub(crate) use self::transactions::{Conflicts, Phase, Txn};
use crate::error::{Error, Result};
use crate::format::{Author, Change, Ts, Writes, check_name};
use crate::ids::FileId;
use crate::index::Growth;
use crate::ledger::Ledger;
use crate::node::{Branch, Caller, Node, Target};
use crate::runtime;
use crate::view::{Place, writes_of};

const MAX_PER_USER: u32 = 1000;

pub(crate) struct Branches {
    transactions: Transactions,
    ledger: Ledger,
}

impl Deref for Branches {
    type Target = Ledger;

    fn deref(&self) -> &Ledger {
        &self.ledger
    }
}

impl DerefMut for Branches {
    fn deref_mut(&mut self) -> &mut Ledger {
        &mut self.ledger
    }
}

impl Branches {
    pub fn new(ledger: Ledger) -> Self {
        Self { transactions: Transactions::default(), ledger }
    }

    pub fn transactions(&self) -> &Transactions {
        &self.transactions
    }

    pub fn transactions_mut(&mut self) -> &mut Transactions {
        &mut self.transactions
    }

    /// Any directory that has live rows, even one in a dropped or detached table.
    pub fn locate(&self, branch: Branch, id: FileId) -> Result<Place> {
        self.require_present(branch)?;
        Place::of(self.index(), branch, id)
    }

    /// A directory in which names may change.
    pub fn place(&self, directory: Node) -> Result<Place> {
        let Target::Live { branch, id, .. } = directory.0 else { return Err(Error::ReadOnly) };
        self.require_writable(branch)?;
        let place = self.locate(branch, id)?;
        if place.is_attached { Ok(place) } else { Err(Error::Gone) }
    }

    /// The tables in which a file has a committed name. It is one, unless a rename has taken
    /// some of a file's hard links elsewhere.
    pub fn tables_of(&self, branch: Branch, file: FileId) -> Result<Vec<(FileId, Uuid)>> {
        let links = self.tree(branch).links(file, u32::MAX)?;
        self.tables_around(branch, links.into_iter().map(|link| link.parent))
    }

    pub fn tables_around(
        &self,
        branch: Branch,
        directories: impl Iterator<Item = FileId>,
    ) -> Result<Vec<(FileId, Uuid)>> {
        let mut tables = Vec::new();
        for directory in directories.collect::<BTreeSet<_>>() {
            match self.locate(branch, directory) {
                Ok(place) => tables.extend(place.table),
                Err(Error::Stale | Error::NotADirectory) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(tables)
    }

    /// One that is given no name is for a [`Transaction`] value.
    pub fn begin(&mut self, caller: &Caller, name: Option<&[u8]>) -> Result<Branch> {
        let (branch, now) = (Branch { id: self.new_id()?, base: self.head().ts }, self.now());
        let is_guarded = name.is_none();
        let name =
            name.map_or_else(|| runtime::new_uuid().to_string().into_bytes(), <[u8]>::to_vec);
        check_name(&name)?;
        if self.transactions.all().any(|other| other.name == name) {
            return Err(Error::Exists);
        }
        if self.transactions.all().filter(|other| other.owner.uid == caller.uid).count()
            >= MAX_PER_USER as usize
        {
            return Err(Error::TooMany { what: "open transactions", limit: MAX_PER_USER });
        }
        let txn = Txn {
            branch,
            name,
            owner: caller.clone(),
            began: now,
            last_used: Cell::new(now),
            is_guarded,
            is_merge: false,
            is_revoked: false,
            phase: Phase::Open,
            left_out: None,
            changes: 0,
            containers: BTreeSet::new(),
            dropped: BTreeMap::new(),
            writes: Writes::default(),
            restored: BTreeSet::new(),
            restores: Vec::new(),
            growth: BTreeMap::new(),
        };
        self.transactions.open.insert(branch.id, txn);
        self.hold(branch.base);
        self.env().reclaim.set(now.plus(self.env().options.transaction_timeout));
        Ok(branch)
    }

    pub fn transaction_named(&self, caller: &Caller, name: &[u8]) -> Result<Branch> {
        let mut all = self.transactions.all();
        let found = all.find(|it| it.name == name && self.acts_for(caller, it.owner.uid));
        found.map(|it| it.branch).ok_or(Error::NotFound)
    }

    /// Fails if the branch is a transaction that has ended. Otherwise it counts as a use.
    pub fn require_present(&self, branch: Branch) -> Result<()> {
        if !branch.is_live() {
            self.transactions.get(branch)?.last_used.set(self.now());
        }
        Ok(())
    }

    pub fn require_writable(&self, branch: Branch) -> Result<()> {
        if branch.is_live() {
            return Ok(());
        }
        self.require_present(branch)?;
        match &self.transactions.get(branch)?.phase {
            Phase::Open => Ok(()),
            Phase::Committing => Err(Error::Committing),
            Phase::Lost(conflicts) => Err(conflicts.to_error()),
        }
    }

    pub fn stage(&mut self, branch: Branch, changes: &[Change], growths: &[Growth]) -> Result<()> {
        self.require_writable(branch)?;
        let writes = writes_of(self.index(), branch, changes)?;
        let gains = self.gains(branch, changes)?;
        let next = self.head().ts.next();
        self.write(|index| {
            index.stage(branch.id, branch.base, changes)?;
            growths.iter().try_for_each(|growth| index.grow(growth, next))
        })?;
        self.watch_for_quotas(branch, changes.iter().filter_map(Change::container));
        let it = self.transactions.get_mut(branch)?;
        it.changes += changes.len() as u64;
        it.writes.add(writes);
        for (id, more) in gains {
            *it.growth.entry(id).or_default() += more;
        }
        for change in changes {
            it.containers.extend(change.container());
            if let Change::Dropped { id, now } = change {
                it.dropped.insert(*id, now.clone());
            }
        }
        Ok(())
    }

    /// Whether a transaction that may yet commit, and is not a merge, has changed a file.
    pub fn is_changed_by_another(&self, own: Branch, file: FileId) -> Result<bool> {
        for other in
            self.transactions.all().filter(|it| it.branch != own && !it.is_merge && it.changes > 0)
        {
            if matches!(other.phase, Phase::Open | Phase::Committing)
                && self.index().staged_record(other.branch.id, file)?.is_some()
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub fn roll_back(&mut self, branch: Branch) -> Result<()> {
        if matches!(self.transactions.get(branch)?.phase, Phase::Committing) {
            return Err(Error::Committing);
        }
        self.end_transaction(branch);
        Ok(())
    }

    fn end_transaction(&mut self, branch: Branch) {
        self.transactions.open.remove(&branch.id);
        self.transactions.ended.push(branch.id);
        let oldest = self.transactions.all().map(|it| it.branch.base).min();
        self.forget_writes_up_to(oldest.unwrap_or(Ts::NEWEST));
        self.release(branch.base);
        self.env().reclaim.ring();
    }

    /// Rolls back all of a member's, because the cluster has gone on without it.
    pub fn revoke_transactions(&mut self, why: &str) {
        let mut idle = Vec::new();
        for it in self.transactions.open.values_mut() {
            it.is_revoked = true;
            idle.extend(
                (!matches!(it.phase, Phase::Committing)).then(|| (it.branch, it.owner.author())),
            );
        }
        self.disturb_rebase();
        for (branch, owner) in idle {
            self.give_up_transaction(branch, owner, &format!("because {why}"));
        }
    }

    fn give_up_transaction(&mut self, branch: Branch, owner: Author, why: &str) {
        let (path, reason) =
            (self.transactions.path_of(branch), format!("the transaction was rolled back, {why}"));
        self.refuse(owner, "expire", path, libc::ETIMEDOUT, reason);
        self.end_transaction(branch);
    }

    /// Rolls back those that have not been used for too long. Having a file open is a use.
    pub fn expire_unused(&mut self, has_open_file: impl Fn(Branch) -> bool) {
        let (now, timeout) = (self.now(), self.env().options.transaction_timeout);
        let mut expired = Vec::new();
        for it in self.transactions.all() {
            if it.last_used.get().plus(timeout) <= now {
                let in_use = it.is_guarded
                    || matches!(it.phase, Phase::Committing)
                    || has_open_file(it.branch);
                if !in_use {
                    expired.push((it.branch, it.owner.author()));
                    continue;
                }
                it.last_used.set(now);
            }
            self.env().reclaim.set(it.last_used.get().plus(timeout));
        }
        for (branch, owner) in expired {
            self.give_up_transaction(branch, owner, "after --txn-timeout without use");
        }
    }

    /// Stops further changes to a transaction, until [`Self::end_committing`].
    pub fn begin_committing(&mut self, branch: Branch) -> Result<()> {
        let txn = self.transactions.get_mut(branch)?;
        debug_assert!(matches!(txn.phase, Phase::Open), "a transaction commits once at a time");
        txn.phase = Phase::Committing;
        self.transactions.publishing += 1;
        Ok(())
    }

    /// Leaves a transaction in another phase, or with `None` ends it.
    pub fn end_committing(&mut self, branch: Branch, next: Option<Phase>) -> Result<()> {
        self.transactions.publishing -= 1;
        self.transactions.lost += u64::from(matches!(next, Some(Phase::Lost(_))));
        let txn = self.transactions.get_mut(branch)?;
        debug_assert!(matches!(txn.phase, Phase::Committing), "nothing else ends a commit");
        match next {
            Some(phase) => txn.phase = phase,
            None => self.end_transaction(branch),
        }
        Ok(())
    }

    /// Rolls back a transaction that its owner has let go of. One that is committing times out instead.
    pub fn abandon(&mut self, branch: Branch) {
        if self.roll_back(branch).is_err()
            && let Ok(committing) = self.transactions.get_mut(branch)
        {
            committing.is_guarded = false;
        }
    }
}
