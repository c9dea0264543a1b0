"""Denoising a folder of graphs into a data set. Private; see `datasets.PreprocessedDataset`."""
