//! A fuzz target: see the module of the same name.

#![cfg_attr(fuzzing, no_main)]

waymark_fuzz::target!(dag);
