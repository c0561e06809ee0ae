"""Every choice that parcg makes by itself: the policy, and its model of costs."""
