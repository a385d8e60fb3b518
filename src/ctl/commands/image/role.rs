//! A slot's two volumes.

use std::fmt;
use std::ops::{Index, IndexMut};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Root,
    Verity,
}

pub const ROLES: [Role; 2] = [Role::Root, Role::Verity];

/// Something of each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Pair<T>(pub [T; 2]);

/// As a volume's name starts.
impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(Pair(["root", "verity"])[*self])
    }
}

impl<T> Index<Role> for Pair<T> {
    type Output = T;

    fn index(&self, role: Role) -> &T {
        let [root, verity] = &self.0;
        if role == Role::Root { root } else { verity }
    }
}

impl<T> IndexMut<Role> for Pair<T> {
    fn index_mut(&mut self, role: Role) -> &mut T {
        let [root, verity] = &mut self.0;
        if role == Role::Root { root } else { verity }
    }
}
