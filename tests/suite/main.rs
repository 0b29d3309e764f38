//! The product as its users meet it: the library on a virtual clock, and the program over
//! loopback. One binary, since linking takes longer than most of these.

mod activation;
mod admission;
mod announcements;
mod api;
mod api_access;
mod batches;
mod call_flow;
mod captures;
mod chosen_ports;
mod commands;
mod configuration;
mod counters;
mod documentation;
mod field_faults;
mod floor_control;
mod isolation;
mod late_entry;
mod many_ports;
mod members;
mod model;
mod network;
mod priority;
mod reports;
mod restart;
mod resumption;
mod rohc_formats;
mod rohc_guarantees;
mod rohc_recovery;
mod secrecy;
mod set_aside;
mod shared_port;
mod slow_parties;
mod srtp;
mod state_table;
mod support;
