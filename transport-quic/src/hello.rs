//! The first exchange on a connection, and the choice between two connections to one peer.

use crate::{
    Violation,
    frame::{ReadFailure, Writer, read_array},
};
use baton_primitives::Hash;
use quinn::{Connection, RecvStream};

#[derive(Clone, Copy)]
pub(crate) struct Hello {
    pub(crate) version: u32,
    pub(crate) genesis: Hash,
    /// Drawn at each start, so that a restart shows.
    pub(crate) incarnation: u64,
    /// Counts the sender's connections.
    pub(crate) serial: u64,
}

/// What both ends know about a connection, from which both pick the same one of two.
#[derive(Clone, Copy)]
pub(crate) struct Rank {
    peer_incarnation: u64,
    /// The serial that the end with the lower key gave.
    serial: u64,
}

impl Rank {
    pub(crate) fn new(ours: &Hello, theirs: &Hello, our_key_is_lower: bool) -> Self {
        let serial = if our_key_is_lower { ours.serial } else { theirs.serial };
        Self { peer_incarnation: theirs.incarnation, serial }
    }

    pub(crate) fn replaces(self, existing: Self) -> bool {
        self.peer_incarnation != existing.peer_incarnation || self.serial > existing.serial
    }
}

impl Hello {
    pub(crate) fn to_bytes(self) -> Vec<u8> {
        let (incarnation, serial) = (self.incarnation.to_le_bytes(), self.serial.to_le_bytes());
        [&self.version.to_le_bytes()[..], &self.genesis.0, &incarnation, &serial].concat()
    }

    /// Sends this hello and returns the peer's, if it is on our chain and version.
    pub(crate) async fn exchange(&self, connection: &Connection) -> Result<Self, ReadFailure> {
        let streams = if connection.side().is_client() {
            connection.open_bi().await
        } else {
            connection.accept_bi().await
        };
        let (send, mut receive) = streams.map_err(|_| ReadFailure::Closed)?;
        let mut writer = Writer::new(send);
        writer.write_raw(&self.to_bytes()).await.map_err(|_| ReadFailure::Closed)?;
        writer.finish();
        self.read_matching(&mut receive).await
    }

    async fn read_matching(&self, stream: &mut RecvStream) -> Result<Self, ReadFailure> {
        // The version comes first, so that a later one may change the rest.
        if u32::from_le_bytes(read_array(stream).await?) != self.version {
            return Err(Violation::WrongVersion.into());
        }
        if Hash(read_array(stream).await?) != self.genesis {
            return Err(Violation::WrongGenesis.into());
        }
        let incarnation = u64::from_le_bytes(read_array(stream).await?);
        let serial = u64::from_le_bytes(read_array(stream).await?);
        Ok(Self { incarnation, serial, ..*self })
    }
}

/// Why we close a connection, as its QUIC error code.
#[derive(Clone, Copy)]
pub(crate) enum Farewell {
    Done = 0,
    Superseded = 1,
    Full = 2,
    Violation = 3,
    WrongGenesis = 4,
    WrongVersion = 5,
}

impl Farewell {
    pub(crate) fn close(self, connection: &Connection) {
        connection.close((self as u32).into(), b"");
    }

    pub(crate) fn was_said_on(self, connection: &Connection) -> bool {
        matches!(
            connection.close_reason(),
            Some(quinn::ConnectionError::ApplicationClosed(close)) if close.error_code == (self as u32).into()
        )
    }
}
