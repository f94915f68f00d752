"""The record of commit 60c8070."""
