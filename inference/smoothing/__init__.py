"""Estimates that use later pilots: backward passes, and the Gibbs sampler."""
