//! Up to f faulty validators and any number of peers without keys, in the simulator. No honest node is changed, except
//! to stand for something that the simulator does not have.

mod approvals;
mod paras;
mod relay;
mod support;
mod voting;
