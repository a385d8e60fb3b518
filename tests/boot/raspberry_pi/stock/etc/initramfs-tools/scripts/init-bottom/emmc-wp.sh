#!/bin/sh
# Stands in for the script that protects the partition table of an eMMC.
