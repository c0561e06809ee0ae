"""Sparse storage formats: conversion, products and triangular solves."""
