"""Compiling tapes to vector code, with LLVM."""
