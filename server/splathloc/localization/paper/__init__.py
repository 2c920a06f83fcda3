"""The paper's own algorithm: retrieval with virtual views, and hybrid matching with renders."""
