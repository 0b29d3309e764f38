//! Tests that run for both protocols, each against its simple network.

pub mod simulation;

/// Makes a test for each protocol from each of these generic functions.
macro_rules! for_both_protocols {
    ($($test:ident),+ $(,)?) => {
        mod mb2c {
            $(#[test] fn $test() { super::$test::<crate::mb2c::tests::simulation::Mb2cLink>() })+
        }
        mod mbsmf {
            $(#[test] fn $test() { super::$test::<crate::mbsmf::tests::simulation::MbsmfLink>() })+
        }
    };
}

mod faults;
mod leases;
