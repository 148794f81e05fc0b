"""Filters that run in their own process: any command, or MATLAB functions. docs/any-language.md has the protocol."""
