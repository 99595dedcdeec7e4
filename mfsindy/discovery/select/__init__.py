"""Model selection: the search for the law with the least deviance plus penalty, and for its competitors."""
