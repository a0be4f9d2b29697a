//! Encrypts what a record holds, on its way to the store, and decrypts it on its way back.

mod cipher;
#[cfg(feature = "encryption")]
mod keyring;
#[cfg(feature = "encryption")]
mod secret;

pub(crate) use cipher::{Cipher, RecordCipher};
#[cfg(feature = "encryption")]
pub use keyring::Keyring;
