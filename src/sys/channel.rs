//! Short messages between two processes.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::buffer::spare_capacity;
use rustix::net::{AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType};

/// More than the aliases of any plan.
const MAX_MESSAGE: usize = 8 << 10;

/// Either end. No program inherits it.
pub struct Channel(OwnedFd);

impl Channel {
    pub fn pair() -> io::Result<(Self, Self)> {
        let (one, other) =
            rustix::net::socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None)?;
        Ok((Self(one), Self(other)))
    }

    /// That the other end has gone shows when its answer is due.
    pub fn send(&self, message: &str) {
        let _ = rustix::net::send(&self.0, message.as_bytes(), SendFlags::NOSIGNAL);
    }

    /// Waits for a message. `None` once the other end has gone.
    pub fn receive(&self) -> Option<String> {
        let mut message = Vec::with_capacity(MAX_MESSAGE);
        let receive = || rustix::net::recv(&self.0, spare_capacity(&mut message), RecvFlags::empty());
        rustix::io::retry_on_intr(receive).ok()?;
        (!message.is_empty()).then(|| String::from_utf8_lossy(&message).into_owned())
    }
}

impl AsFd for Channel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
