# Time steps held back for prediction before anything is built. 0 switches prediction off.
horizon: 14

# One coarse view an item, as in [state, week], named by the grouping that it sums over: one that
# the source brings or one of `date_groups`. A nested list, as in [[state, week]], sums over several
# at once. auto takes the source's groupings and, failing a second, the next step of the calendar.
views: auto

# Each is a number of steps, iso-week, mmwr-week, month or year.
date_groups:
  week: 7
  month: month
  year: year
