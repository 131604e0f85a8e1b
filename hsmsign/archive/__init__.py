"""Keeping a folder of signatures provable: status, renewal and sealing."""
