#![no_main]

slotinit::init_main!();
