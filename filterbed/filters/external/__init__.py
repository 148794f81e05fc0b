"""Filters that run in a process of their own: any command, or MATLAB functions. docs/any-language.md has the calls."""
