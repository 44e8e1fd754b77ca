# Gains are Rayleigh in all of them. Each training batch draws its own number of links.
mixed: {links: {low: 2, high: 30}}
k10: {links: 10}
k20: {links: 20}
k30: {links: 30}
