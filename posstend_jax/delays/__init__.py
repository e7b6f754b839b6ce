"""Reports that come late: the share of each count that is in, and the count that it will reach.

`shares.reported_shares` is the delay model, and assumes nothing about the counts' level.
`nowcast.nowcast` joins it to a forecast of that level. docs/late-reports.md has the method.
"""
