"""Prepared data: a TFDS data set of scenes, with an index and the maps that scenes share.

mfjax.json                      format version, benchmark, counts
dataset_info.json, features.json, *.array_record-*    the TFDS data set, a record per scene
index/SPLIT.jsonl               a line per scene, to select and shuffle without reading records
maps/NAME.safetensors           shared maps
"""
