//! The kernel's announcements of devices.

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::net::netlink::{KOBJECT_UEVENT, SocketAddrNetlink};
use rustix::net::{AddressFamily, RecvFlags, SocketFlags, SocketType};

/// Room for thousands of partitions. The kernel takes only what is queued.
const QUEUE_SIZE: usize = 32 << 20;
const FROM_KERNEL: u32 = 1;

pub struct Socket(OwnedFd);

/// `KEY=value` lines, from an announcement or a device's `uevent` file.
pub struct Event(pub String);

impl Socket {
    pub fn open() -> io::Result<Self> {
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let socket =
            rustix::net::socket_with(AddressFamily::NETLINK, SocketType::DGRAM, flags, Some(KOBJECT_UEVENT))?;
        rustix::net::sockopt::set_socket_recv_buffer_size_force(&socket, QUEUE_SIZE)?;
        rustix::net::bind(&socket, &SocketAddrNetlink::new(0, FROM_KERNEL))?;
        Ok(Self(socket))
    }

    /// `None` when the queue is empty. An error means that events were lost.
    pub fn next(&self) -> io::Result<Option<Event>> {
        let mut buffer = [MaybeUninit::uninit(); 4096];
        match rustix::net::recv(&self.0, &mut buffer, RecvFlags::empty()) {
            Ok(((bytes, _), _)) => Ok(Some(Event(String::from_utf8_lossy(bytes).replace('\0', "\n")))),
            Err(rustix::io::Errno::AGAIN) => Ok(None),
            Err(cause) => Err(cause.into()),
        }
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Event {
    /// Empty where the event has no such field.
    pub fn field(&self, key: &str) -> &str {
        self.0.split('\n').find_map(|field| field.strip_prefix(key)?.strip_prefix('=')).unwrap_or_default()
    }
}
