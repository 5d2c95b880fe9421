"""R's formula language: from text and a data frame to outcomes and design matrices."""
