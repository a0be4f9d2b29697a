//! What the docs and the examples tell users to write.

mod contracts;
mod forms;
mod openapi;
mod published;
mod webhooks;
mod webhooks_unsaved;
